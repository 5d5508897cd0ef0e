"""The numbers that decide which design comes out, each with its reason. Numerical tolerances stay with their code.

A significance level is the chance of a finding where there is nothing to find. Evidence is in twice the log of a
likelihood ratio, where 10 is the customary mark of very strong evidence.
"""

# Whether the log tells anything
ANY_EFFECT = 0.01  # significance; laxer than a refutation, as a wrong "no input moves any output" refuses a good log
ONLY_FEEDBACK = 1e-8  # share of an input's news that the outputs leave unexplained; any real excitation leaves more

# Dead time
LONGEST_DEAD_TIME = 30  # samples; each one is a state in the LMIs
SOME_ONSET = 1e-3  # significance of any effect, among all the lags
CLEAR_ONSET = 1e-6  # significance; among thirty lags, one may pass a laxer level by luck
EARLIER_ONSET = 0.02  # significance; lax, as too long a dead time is a wrong model, and too short a one is not

# Memory
NOTHING_HIDDEN = 0.05  # significance; a fit that leaves so little to predict spares the search for a memory
WORTH_A_MEMORY = 10.0  # evidence, from a marginal likelihood, which has paid for the further coefficients
OWN_POLES = 12.0  # evidence; higher, as poles fitted to one subsystem gain about 2 by luck
SLOWER_POLES = 9.0  # evidence, or three standard deviations; poles that are too slow promise too little slow noise
HIGHEST_ORDER = 4  # that `memory: auto` chooses; the cost of a solve grows with a high power of the order
SLOWEST_POLE = 0.97  # its start then fades to 1e-4 within 300 samples
ACTS_AT_ONCE = 0.01  # significance of a neighbour's input; a needless one only adds a regressor

# Refuting a model, and the monitor
FALSE_REFUTATIONS = 1e-3  # the chance that a right model of any subsystem of a network is refuted
COLOURED_NOISE = 0.01  # significance; a needless finding only widens the set
FORGOTTEN = 1e-5  # share of a memory's start that may be left when the monitor begins; far below any sensor's noise

# Choosing among designs
LOOSE_BOUND = 2.0  # gamma over the richer model's gain; above it the set's size is the cause, and less may do better
CONCESSION = 0.06  # of gamma^2, that a loose design may give up for an earlier iterate; 3% of gamma
AS_GOOD = 1.03  # that iterate is taken unless its gain is this much higher, as it has the lower peaks
NARROWED = (0.5, 0.25)  # shares of an approximate set's radius; a quarter still spans about one standard deviation
MOST_APPROXIMATE = 2  # structures to compare; later ones have less evidence
MARGINS = (0.5, 0.25)  # that `tuning: auto` tries; the first allows for half the gain, the customary 6 dB
PRICE_OF_MARGIN = 1.5  # the factor by which a margin that nobody asked for may raise the gain
LARGEST_FOR_MARGIN = 30  # states of a neighbourhood; a margin's second inequality makes a larger one too slow

# Changing a network
GROWTH = 0.05  # the share by which a bound may grow before more subsystems solve; about the spread between two logs
MARGIN_LENIENCE = 2  # gamma_margin may grow so many times as much, as a design weighs it less
SINGLE_HOPS = 4  # after these each widening doubles the hops, so a change that concerns everyone costs few solves
LEAST_RISK = 0.01  # of its usual risk, for a new set where the kept ones hold all; with none it would be unbounded

# Findings and advice
WORTH_TELLING = 0.2  # share of a residual's power; curing less would shrink the set by under a tenth
FINDING = 0.01  # significance, over all the tests of one kind
NEARLY_DEPENDENT = 0.02  # of regressors' motion that is independent; the set is then 50 times as long as it is wide
ADVICE_ALLOWANCE = 2  # a new log has other noise, and a certificate at the very edge has a useless gamma
ADVICE_WORK = 15.0  # estimated seconds for trying one kind of advice; counted, so every machine gives the same
