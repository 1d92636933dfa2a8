% With t = load(file), x a row of measured states and phase from 0, this sets mode and status.
{% if delay %}
% applied is the mode in force until the next sample, and mode must take over exactly then.
% proven_mode is the last answer if that was CERTIFIED. Set it to -1 before each run.
if ~exist('proven_mode', 'var')
    proven_mode = -1;
end
covered = applied == proven_mode || all(t.start(:, :, applied + 1) * [x'; 1] <= 0);
readable = all(x > t.rails(1, :) & x < t.rails(2, :));
x = (t.A(:, :, applied + 1) * x' + t.b(:, applied + 1, phase + 1))';
phase = mod(phase + 1, size(t.mode, 1));
{% endif %}
mode = -1;
status = 2;
if {{ "readable && " if delay }}all(x >= t.lower & x <= t.upper)
    k = num2cell(min(floor((x - t.lower) ./ (t.upper - t.lower) .* t.cells), t.cells - 1) + 1);
    mode = double(t.mode(phase + 1, k{:}));
    status = double(t.{{ "predicted_" if delay }}status(phase + 1, k{:}));
end
{% if delay %}
proven_mode = -1;
if status == 0 && covered
    proven_mode = mode;
elseif status == 0
    status = 1;
end
{% else %}
phase = mod(phase + 1, size(t.mode, 1));
{% endif %}
% phase is now that of the next reading. The switch values are t.control_set(mode + 1, :).
