% A solver of examples/machine.py in the language of Octave and MATLAB. To check it:
%
%   mdpvalidate check examples/machine.py:make --vary price=2,6 --run \
%     "octave-cli --path examples --eval 'machine_solver({price}, {risk}, {horizon}, \"{out.csv}\")'"

function machine_solver(price, risk, horizon, path)
  wear = (0:9)';
  value = zeros(10, 1);
  for stage = 1:horizon
    running = wear + (1 - risk) * value + risk * value([2:10, 10]);
    mending = (price + value(1)) * ones(10, 1);
    [value, choice] = min([running, mending], [], 2);
  end
  names = {'run', 'mend'};
  file = fopen(path, 'w');
  fprintf(file, 'wear,value,action\n');
  for row = 1:10
    fprintf(file, '%d,%.17g,%s\n', wear(row), value(row), names{choice(row)});
  end
  fclose(file);
end
