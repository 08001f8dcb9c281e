#V3.30
# A simulated stock. Nothing here describes a real fishery.
data.ss
control.ss
0 # start from a parameter file
0 # display
1 # report
0 0 0 # other output files
0 # priors of fixed parameters
1 # soft bounds
0 # data files to write
10 # last phase
0 1 0 # burn-in, thinning and jitter
-1 -2 0 # years with standard errors
0.0001 # convergence
0 # retrospective year
1 # summary age
1 1 # basis of depletion
4 # basis of SPR
1 # reported F
0 # basis of F
0 0 -1 # MCMC output, tolerance and seed
3.30
