"""What the kinds for the nominal plant share: margins, figures, verification and exports."""
