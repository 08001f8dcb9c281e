#V3.30
1 2 # benchmarks and MSY
0.4 0.4 # targets of SPR and depletion
0 0 0 0 -2 0 -999 0 -999 0 # years of the benchmarks
1 # mix of fleets in the benchmarks
1 5 1 # kind of forecast, its years and its multiple of F
0 0 -2 0 -999 0 0 # years of selectivity, mix and recruits
1 0.4 0.1 0.9 # control rule
3 3 0 1 0 # loops and recruits
2030 0 # first year of caps, and implementation error
0 0 0 # rebuilder
1 2 # mix of fleets, and basis of the catch
-9999 -1 # caps of fleets
-9999 -1 # caps of areas
-9999 -1 # allocation
2 # basis of stated catches
-9999 1 1 0 # stated catches
999
