"""The constants that steer the measure over a range, each with its reason."""

from dataclasses import dataclass

from tbmor.analysis.worst_case.mapped import LARGEST_FULL_MODEL


@dataclass(frozen=True)
class RangeTuning:
    # The training set

    # Sets of random signals. Each has one value of the parameters, so those need more sets.
    sets: int = 4
    sets_with_parameters: int = 20
    # The same where resonances ring for thousands of segments, so that each signal is dear.
    ringing_sets: int = 2
    ringing_sets_with_parameters: int = 6
    # The signals in a set, which share its factorisations.
    signals: int = 8
    # The worst signals of a verdict that join the training set.
    worst_signals: int = 8
    # Points of a test on frozen responses; and the same where the test has to find peaks, among
    # resonances or parameters, or is the only test.
    frozen_points: int = 24
    many_frozen_points: int = 96
    # The worst input's error over that of the random signals. The first guess is hopeful, since
    # candidates that fail teach the true ratio, and one that passes is final.
    first_margin: float = 1.2
    # The most that verdicts may make of it. A larger gap is no matter of how well the inputs are
    # aligned, and is closed by training on the worst signals themselves.
    largest_margin: float = 20.0

    # Sampling

    # The share of the tolerance by which two surrogates in a row may differ on the training set.
    # The newer one is then far better than that.
    surrogate_share: float = 0.5
    # Where bilinear inputs switch while the model rings, that difference counts so many times on
    # the random signals. No verdict against a surrogate can teach what that surrogate lacks.
    ringing_margin: float = 12.0
    # Times the top rate: the fastest samples, where bilinear inputs switch while the model rings.
    # They resolve the modes up to about twice as far, which is as far as the search follows them.
    reach_of_blows: float = 6.0
    # A field's error at its worst state, over the norm of those where the basis peaks.
    peak_share: float = 0.03

    # Compressing

    # The share of the tolerance that training errors aim at. An ascent on a new candidate finds
    # more than the worst signals of the last one show.
    aim: float = 0.65
    # The factor to within which the lowest order is found.
    order_step: float = 1.03
    # After a candidate has met the tolerance in training and then failed, the next one of that
    # surrogate is at least this factor larger. One of the same order would fit the worst inputs of
    # the last verdict, and then fail under worst inputs of its own.
    step_after_failure: float = 1.1
    # The chains that the Gramians are made of: sets for each set of random signals, and the chains
    # in a set. With parameters there are many sets anyway, and a set has fewer chains.
    gramian_sets: int = 2
    gramian_chains: int = 24
    gramian_chains_with_parameters: int = 16
    # The chains go up to this multiple of the top rate. A level smooths its input more than a
    # segment of the search does, and would hide the fastest modes that the search excites.
    above_top: float = 4.0
    # Adjoint states count with this power of their rate. At one, the Hankel singular values bound
    # each time scale's error alike; less favours slow modes, whose errors add up over time.
    rate_power: float = 0.5
    # How much of the other Gramian's factor is added in a second try at balancing. More
    # costs accuracy.
    admixture: float = 1e-4
    # The weight of the adjoint states in a one-sided basis.
    adjoint_share: float = 0.3

    # Judging

    # The share of the tolerance that the worst input found may take. It is only a local maximum.
    local_maximum: float = 0.9
    # The same for a field. Only the monitored states are searched, and another state's own worst
    # input has been seen to give a sixth more.
    local_maximum_of_field: float = 0.75
    # Times the tolerance. A candidate that is off by more will be replaced, so its ascent ends.
    clearly_failed: float = 1.5
    # Up to so many states, an ascent on the full model costs less than the search did.
    full_ascent_states: int = 2_000
    # The same where a signal rings for thousands of steps, which only dense maps cross quickly.
    full_ascent_ringing_states: int = LARGEST_FULL_MODEL
    # A larger model replays the worst input if that adds at most this share to the run's work.
    replay_share: float = 0.5
    # An unstable model is matched at rates from this multiple of its growth upwards.
    outrun: float = 4.0

    # A field

    # The states whose worst inputs are sought, as if they were outputs.
    monitored: int = 12
    # If a state that was not monitored is off by this factor more, the search moves there; but at
    # most so many times.
    other_state_ratio: float = 1.1
    most_searches: int = 3
    # The rates of the field's Gramian; its adjoint states change slowly with the rate.
    field_points: int = 10
    # That Gramian's size, over that of the outputs and the states that are observed.
    field_share: float = 3.0
    # So many times, the states' weights in that Gramian are multiplied by a power of their errors.
    # On a power module that saves a third of the order. Lawson's own power of 1/2 needs more
    # rounds, and at 1 the errors swing to other states.
    reweightings: int = 3
    weight_power: float = 0.75
    # The share of the mean error that is added to each, so that no state loses all its weight.
    least_weight: float = 0.1
