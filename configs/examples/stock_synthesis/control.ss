#V3.30
# A simulated stock. Each parameter has: low, high, start, prior, its SD, its family, phase, and
# seven numbers that say how it varies in time.
0 # empirical weights
1 # growth patterns
1 # platoons
4 1 1 0 # distribution of recruits
1 1 1 0 # settlement
1 1 # block patterns
2015 2024 # blocks
1 # method of varying
1 1 1 1 1 # whether lines are read
0 # kind of M
1 1 999 -999 0 # kind of growth
0 0 # spread of length
1 # kind of maturity
1 # first mature age
1 # kind of fecundity
0 # hermaphroditism
1 # offsets of males
0.05 0.6 0.2 -1.4 0.2 3 3 0 0 0 0 0 0 0 # female M
5 30 18 0 0 0 2 0 0 0 0 0 0 0 # female young length
40 80 58 0 0 0 2 0 0 0 0 0 0 0 # female old length
0.05 0.6 0.25 0 0 0 2 0 0 0 0 0 0 0 # female K
0.02 0.3 0.1 0 0 0 -3 0 0 0 0 0 0 0 # female young CV
0.02 0.3 0.1 0 0 0 -3 0 0 0 0 0 0 0 # female old CV
0 1 0.00001 0 0 0 -3 0 0 0 0 0 0 0 # female weight
2 4 3 0 0 0 -3 0 0 0 0 0 0 0 # female weight power
1 70 38 0 0 0 -3 0 0 0 0 0 0 0 # maturity
-3 3 -0.3 0 0 0 -3 0 0 0 0 0 0 0 # maturity slope
-3 3 1 0 0 0 -3 0 0 0 0 0 0 0 # eggs
-3 4 0 0 0 0 -3 0 0 0 0 0 0 0 # eggs slope
-1 1 0 0 0 0 -3 0 0 0 0 0 0 0 # male M
-1 30 0 0 0 0 -3 0 0 0 0 0 0 0 # male young length
40 80 55 0 0 0 2 0 0 0 0 0 0 0 # male old length
-1 1 0 0 0 0 -3 0 0 0 0 0 0 0 # male K
-1 1 0 0 0 0 -3 0 0 0 0 0 0 0 # male young CV
-1 1 0 0 0 0 -3 0 0 0 0 0 0 0 # male old CV
0 1 0.00001 0 0 0 -3 0 0 0 0 0 0 0 # male weight
2 4 3 0 0 0 -3 0 0 0 0 0 0 0 # male weight power
0.1 10 1 0 0 0 -3 0 0 0 0 0 0 0 # cohort growth
0.01 0.99 0.5 0 0 0 -3 0 0 0 0 0 0 0 # share of females
0 0 0 0 0 0 0 0 0 0 # seasonal effects
3 0 0 # recruitment curve
5 14 9.5 0 0 0 1 0 0 0 0 0 0 0 # log R0
0.2 1 0.75 0.75 0.1 2 -4 0 0 0 0 0 0 0 # steepness
0 2 0.5 0 0 0 -4 0 0 0 0 0 0 0 # sigma R
-5 5 0 0 0 0 -4 0 0 0 0 0 0 0 # regime
-1 1 0 0 0 0 -4 0 0 0 0 0 0 0 # autocorrelation
2 2001 2022 2 # recruitment deviations
1 0 -4 0 1 # advanced options
1995 2002 2020 2024 0.9 # bias adjustment
0 -5 5 0 # cycle, bounds and stated deviations
0.2 -2001 # ballpark F
3 2.9 4 # method of F
3 1 0 0 0 0 # survey catchability
-9999 0 0 0 0 0
-5 3 -1 0 0 0 1 0 0 0 0 0 0 0 # log q
1 2 0 0 # trawl by length
0 0 0 0 # line by length
1 0 0 0 # survey by length
0 0 0 0 # trawl by age
12 0 0 0 # line by age
0 0 0 0 # survey by age
15 60 30 0 0 0 2 0 0 0 0 0 0 0 # trawl inflection
1 30 10 0 0 0 3 0 0 0 0 0 0 0 # trawl width
15 50 30 0 0 0 3 0 0 0 0 0 1 2 # retention inflection
0.5 10 2 0 0 0 -3 0 0 0 0 0 0 0 # retention width
-10 10 10 0 0 0 -3 0 0 0 0 0 0 0 # retention asymptote
-10 10 0 0 0 0 -3 0 0 0 0 0 0 0 # retention of males
-10 50 -5 0 0 0 -3 0 0 0 0 0 0 0 # discard mortality inflection
0.1 10 1 0 0 0 -3 0 0 0 0 0 0 0 # discard mortality width
0 1 0.6 0 0 0 -3 0 0 0 0 0 0 0 # discard mortality level
-10 10 0 0 0 0 -3 0 0 0 0 0 0 0 # discard mortality of males
10 50 25 0 0 0 2 0 0 0 0 0 0 0 # survey inflection
1 30 10 0 0 0 3 0 0 0 0 0 0 0 # survey width
1 10 5 0 0 0 2 0 0 0 0 0 0 0 # line inflection
0.2 8 2 0 0 0 3 0 0 0 0 0 0 0 # line width
15 50 30 0 0 0 3 # retention from 2015
0 # deviations by year and age
0 # tags
-9999 1 0 # variance adjustments
1 1 # last phase of lambdas, and logs of SDs
-9999 1 1 1 1 # lambdas
0 # more standard errors
999
