"""From an ADC's counts to a state."""
