"""The numbers that decide which design comes out, each with its reason. Numerical tolerances stay with their code.

A significance level is the chance of a finding where there is nothing to find. Evidence is in twice the log of a
likelihood ratio, where 10 is the customary mark of very strong evidence.
"""

# Screening a log
OUTLYING = 10.0  # times the noise; even heavy tails seldom reach it, and a few smaller errors add little power
LEAST_NOISE = 5e-4  # of a signal's spread; in a log with no noise, an error under 0.5% of that harms no design
FAR = 3.0  # spreads from the median, each from the first to the ninth decile; 7.7 deviations of a Gaussian
DECISIVE = 50.0  # evidence, for the best of about a thousand trials on errors that are not quite white
QUANTA = 3.0  # steps of a coarse sensor; one that follows the plant leaves a value by no more
BEYOND_LIMITS = 0.05  # of the range in use; noise and rounded limits stay within it
RARELY = 0.02  # of the rows; more than these outside the limits are how the plant was run
IDLE = 0.3  # of an input's usual effect; a nonlinear plant seldom loses more
DRIFTED = 1.4  # times an input's usual effect; the mean of the two is then within what a set usually spans
ROUGH = 3.0  # times the error elsewhere; a tenth of the log at that size nearly doubles the noise's power
ROUGH_WHILE_HELD = 1.3  # the same, where an input stands still; nothing else makes a plant less regular at rest
CHANGED = 0.08  # share of the residual that a change in the inputs' effect explains; measured logs give up to 0.06
BENT = 0.05  # an actuator's distance from a line, in its spread; a dead band of 7% of the range gives as much
OF_CHANGES = 0.04  # share of the residual; a linear fit takes most of a rate limit for a lag, and leaves little
FLAT = 0.1  # of the steepest slope; the inverse of a weaker piece would magnify the error in its fit
SWITCHING = 0.2  # of an actuator's whole rise, within a piece too narrow to resolve; such a jump makes a loop hunt
NOTCHED = 3.0  # times, that a prediction magnifies a sine in an output; with a sensor's noise it seldom does more
NO_FLOOR = 10.0  # the same; only an output with no sensor noise at all gets there
NOTCH = 10.0  # evidence for a filter; each of its notches gives about 30, and costs more if it is not there
STEEP = 36.0  # decibels in an octave, as behind six lags; a sensor's noise ends a plant's fall long before
EARLY = 25.0  # evidence that an output moves before an input; five deviations, for the best of eight rows
CAUSE = 30.0  # evidence that the input is the cause of that, and not feedback; Gaussian signals gave up to 23

# Whether the log tells anything
ONLY_TONES = 0.005  # of an input's power, beside two sines; rounding a sine to 20 levels leaves less
ANY_EFFECT = 0.01  # significance; laxer than a refutation, as a wrong "no input moves any output" refuses a good log
ONLY_FEEDBACK = 1e-8  # share of an input's innovation that the outputs leave; any real excitation leaves more

# Dead time
LONGEST_DEAD_TIME = 30  # samples; each one is a state in the LMIs
SOME_ONSET = 1e-3  # significance of any effect, among all the lags
CLEAR_ONSET = 1e-6  # significance; among thirty lags, one may pass a laxer level by luck
EARLIER_ONSET = 0.02  # significance; lax, as too long a dead time is a wrong model, and too short a one is not
WORTH_A_DEAD_TIME = 5.0  # evidence; behind a smooth input the shorter one wins a tie, as a memory can make up for it

# Memory
NOTHING_HIDDEN = 0.05  # significance; a fit that leaves so little to predict spares the search for a memory
WORTH_A_MEMORY = 10.0  # evidence, from a marginal likelihood, which has paid for the further coefficients
OWN_POLES = 12.0  # evidence; higher, as poles fitted to one subsystem gain about 2 by luck
SLOWER_POLES = 9.0  # evidence, or three standard deviations; poles that are too slow promise too little slow noise
REFITTING = 40.0  # evidence that new poles may add to a notch's, for each unit by which its radius is below 1
STEADY = 25.0  # evidence against a notch, after which no wider one is tried; under a walk, none loses 20
SOME_MODE = 25.0  # evidence; the best of all slow sines and decays has about 15 by luck
WORTH_A_DRIFT = 5.0  # evidence, over a memory that predicts the load as well; its further terms cost that one 10 to 25
NARROW_NOTCH = 0.99  # its radius; behind wider ones, the true gain from the noise was up to 1.9 times gamma
HIGHEST_ORDER = 4  # that `memory: auto` chooses; the cost of a solve grows with a high power of the order
SLOWEST_POLE = 0.97  # its start then fades to 1e-4 within 300 samples
ACTS_AT_ONCE = 0.01  # significance of a neighbour's input; a needless one only adds a regressor

# Refuting a model, and the monitor
FALSE_REFUTATIONS = 1e-3  # the chance that a right model of any subsystem of a network is refuted
COLOURED_NOISE = 0.01  # significance; a needless finding only widens the set
MOSTLY_FORGOTTEN = 1e-3  # share of a memory's start that may be left when a fit over a range begins
BEYOND_THE_LOG = 0.25  # of a signal's range there, before a running loop warns; a model is seldom much worse so near
FORGOTTEN = 1e-5  # share of a memory's start that may be left when the monitor begins; far below any sensor's noise
MISFIT = 2.0  # times the noise, as the residual's RMS value over a response time; the fitted plant seldom leaves half
RECOVERING = 0.9  # of the error one response time before; a loop that works cuts it by more
DEAD = 0.25  # of an actuator's logged effect; far from its operating point, a nonlinear plant may keep only a third
SURE = 5.0  # standard errors, as the test of a running loop is repeated many times
BORNE_OUT = 0.3  # of an actuator's logged effect; a mild nonlinearity or another log changes it by less
PROBE = 0.05  # of an input's range, at the most; about five times a command's jitter
URGENT_PROBE = 0.12  # the same, once a command is at its limit or the plant runs away, and the test is urgent
ROOM = 1.3  # times a measured gain, that a level must be stable for; the plant's dynamics may be off as well
UNEXPLAINED = 0.25  # of the model's error, that a changed gain may leave; a nonlinearity leaves more

# Choosing among designs
LOOSE_BOUND = 2.0  # gamma over the richer model's gain; above it the set's size is the cause, and less may do better
CONCESSION = 0.06  # of gamma^2, that a loose design may give up for an earlier iterate; 3% of gamma
AS_GOOD = 1.03  # that iterate is taken unless its gain is this much higher, as it has the lower peaks
NARROWED = (0.5, 0.25)  # shares of an approximate set's radius; a quarter still spans about one standard deviation
MOST_APPROXIMATE = 2  # structures to compare; later ones have less evidence
FALLBACK_WORK = 0.07  # estimated seconds a subsystem, for LMIs where shaping fails; such hard ones take ten times that
SLOWER = (3.0, 10.0, 30.0)  # times the response time, for a loop that is unstable on a richer model
MARGINS = (0.5, 0.25)  # that `tuning: auto` tries; the first allows for half the gain, the customary 6 dB
PRICE_OF_MARGIN = 1.5  # the factor by which a margin that nobody asked for may raise the gain
LARGEST_FOR_MARGIN = (
    30  # states of a neighbourhood or a group; a margin's second inequality makes a larger one too slow
)
MOST_PRICES = 5  # on the commands' moves, that are tried for room; a price of 16 leaves hardly any feedback
WORTH_A_PRICE = 1.1  # a design's gain over that of one with no room; below it, a price between them would win about 5%
NOT_YET = 0.2  # of an input's effect a sample later; three lags in a row give 0.25 within the first sample

# Tuning
LOAD = 0.1  # of an input's range; the load for which a loop's behaviour is predicted
PEAK_SENSITIVITY = 2.0  # the customary limit, which leaves 6 dB of gain and 29 degrees of phase
DAMPED = 1.7  # the peak sensitivity of a detuned loop, below which its integrators need not be slowed further
RINGING = 3.0  # the same, above which a detuned loop is worse than a stop
PROVABLE = 0.95  # the gain around the sets that shaping aims to stay below, as a proof needs less than 1
JITTER = 0.0105  # of an input's range, as a command's mean move in a sample; about that of a PI that is tuned by rule
SLOW_TURN = 2.0  # times a vehicle's response time; a heading's error moves it only slowly, and its jitter shows
QUICKEST = 2.0  # samples beyond the dead time, for a response time; the hold itself takes half of one
CAN_HOLD = 0.6  # radii of the sets, or about four deviations, by which a steady gain must differ from none
LARGEST_GROUP = 96  # states; shaping takes their fourth power, and about five seconds at this size; half with a margin
STRONG_COUPLING = 0.5  # of a subsystem's own effect; two loops then change each other's gain by a quarter

# Whether a controller is of use
USELESS = 0.95  # of the error with no control; the fit cannot tell a smaller gain from none
REACHED = 0.1  # of a step, which an output may end short of it
WITHIN_NOISE = 3.0  # deviations
PREDICTS_WELL = 0.1  # of an output's change, as the error on unseen data; true loops then kept near their predictions
PREDICTS_ROUGHLY = 0.25  # the same; about what the least room in the gain, ROOM, allows for

# Changing a network
GROWTH = 0.05  # the share by which a bound may grow before more subsystems solve; about the spread between two logs
MARGIN_LENIENCE = 2  # gamma_margin may grow so many times as much, as a design weighs it less
WORSE = 1.25  # times the error of a running controller; designs from two good logs differ by less
FAR_ABOVE = 1.5  # times a full design's gamma; covering a richer model seldom raises that one by more
SINGLE_HOPS = 4  # after these each widening doubles the hops, so a change that concerns everyone costs few solves
LEAST_RISK = 0.01  # of its usual risk, for a new set where the kept ones hold all; with none it would be unbounded

# Findings and advice
WORTH_TELLING = 0.2  # share of a residual's power; curing less would shrink the set by under a tenth
FINDING = 0.01  # significance, over all the tests of one kind
NEARLY_DEPENDENT = 0.02  # of regressors' motion that is independent; the set is then 50 times as long as it is wide
ADVICE_ALLOWANCE = 2  # a new log has other noise, and a certificate at the very edge has a useless gamma
MAY_DRIFT = 0.05  # significance; lax, as a needless finding only withholds the advice of a longer log
LONGEST_ADVISED = 150  # times a log's length; it cannot vouch for a plant that stays the same for far longer
ADVICE_WORK = 6.0  # estimated seconds for trying other keys as advice; counted, so every machine gives the same
