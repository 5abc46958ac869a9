function mpc = case9
% The 9-bus system, with the figures of MATPOWER's case9 (after J. H. Chow, 1982).
% mpc.k_v is read by rpf-opt alone: the voltage gains of Stiasny and Cremer, arXiv:2601.09533.

mpc.version = '2';
mpc.baseMVA = 100;

%   bus type   Pd  Qd Gs Bs area Vm Va  kV zone Vmax Vmin
mpc.bus = [
      1    3    0   0  0  0    1  1  0 345    1  1.1  0.9;
      2    2    0   0  0  0    1  1  0 345    1  1.1  0.9;
      3    2    0   0  0  0    1  1  0 345    1  1.1  0.9;
      4    1    0   0  0  0    1  1  0 345    1  1.1  0.9;
      5    1   90  30  0  0    1  1  0 345    1  1.1  0.9;
      6    1    0   0  0  0    1  1  0 345    1  1.1  0.9;
      7    1  100  35  0  0    1  1  0 345    1  1.1  0.9;
      8    1    0   0  0  0    1  1  0 345    1  1.1  0.9;
      9    1  125  50  0  0    1  1  0 345    1  1.1  0.9;
];

%   bus    Pg      Qg Qmax  Qmin     Vg mBase on Pmax Pmin
mpc.gen = [
      1  72.3   27.03  300  -300  1.04    100  1  250   10;
      2  163     6.54  300  -300  1.025   100  1  300   10;
      3  85    -10.95  300  -300  1.025   100  1  270   10;
];

mpc.k_v = [130; 21; 13];

%  from to       r       x      b rateA rateB rateC tap shift on angmin angmax
mpc.branch = [
      1  4  0       0.0576  0       250   250   250   0     0  1   -360    360;
      4  5  0.017   0.092   0.158   250   250   250   0     0  1   -360    360;
      5  6  0.039   0.17    0.358   150   150   150   0     0  1   -360    360;
      3  6  0       0.0586  0       300   300   300   0     0  1   -360    360;
      6  7  0.0119  0.1008  0.209   150   150   150   0     0  1   -360    360;
      7  8  0.0085  0.072   0.149   250   250   250   0     0  1   -360    360;
      8  2  0       0.0625  0       250   250   250   0     0  1   -360    360;
      8  9  0.032   0.161   0.306   250   250   250   0     0  1   -360    360;
      9  4  0.01    0.085   0.176   250   250   250   0     0  1   -360    360;
];

% model startup shutdown n      c2   c1   c0
mpc.gencost = [
      2       0        0 3  0.11    5    150;
      2       0        0 3  0.085   1.2  600;
      2       0        0 3  0.1225  1    335;
];
