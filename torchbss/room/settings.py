"""What a `Separator`'s arguments come to, and the constants that all of its backends share.

Powers are relative to the level: the running mean power of the input, spread over `LEVEL_BANDWIDTH`.
"""

from typing import NamedTuple

LEVEL_BANDWIDTH = 8000.0  # Hz
DELAY = 2  # frames that are left to the direct sound and the early reflections
SILENCE = 1e-24  # a frame with less power is digital silence
EMPTY_BIN, LEAST_VARIANCE = 1e-8, 1e-10  # floors under powers that are divided by
# Diagonal loading, relative to each entry and absolute. It outweighs the rounding errors of float32 sums.
LOADING, LEAST_LOADING = 3e-5, 1e-12


class Settings(NamedTuple):
    sensors: int
    sources: int
    reference: int
    taps: int
    period: float  # seconds from frame to frame
    resolution: float  # Hz from bin to bin
    keep: float  # the share of a covariance that outlives a frame
    growth: float  # by how much the tail predictor's error variance grows in a frame
    post_filter: bool
    own_microphones: bool = True  # whether a talker may leave the `reference` for a microphone of their own


class CausalTuning(NamedTuple):
    """Tuned on simulated rooms. A number without a unit is a ratio of powers."""

    # Levels and microphones. The offline separator shares some of these.
    level_memory: float = 5.0  # seconds over which the level follows the input
    loudest_frame: float = 300.0  # times the running power. A louder frame is learned from as if it had this much.
    quietest_sensor: float = 1e-5  # gains further apart than this are not evened out
    dead_sensor: float = 1e-6  # a microphone is dead in a frame where it is this far under the loudest,
    sensor_fall: float = 3e-4  # or this much further under the loudest than it usually is,
    faint_sensor: float = 1e-5  # and for as long as its running power is this far under the loudest one's
    copy_residual: float = 1e-5  # a channel is a copy if another, scaled, leaves less than this of it unexplained
    # The opening. What the demixer learns from the noise before the first word misleads it, so a leap starts it afresh.
    lively: float = 2.5  # a frame is lively if it is this far from the running power, to either side
    opening: float = 0.5  # seconds of lively frames, after which nothing starts afresh
    leap: float = 8.0  # times the running power,
    leap_growth: float = 0.5  # and this much more for each lively frame so far
    # A microphone each. It is judged in low bins, where neither a head nor a device casts a shadow.
    own_band: tuple[float, float] = (125.0, 500.0)  # Hz
    own_loudness: float = 1.25  # talkers are judged in frames that exceed the running power by this factor
    own_share: float = 0.5  # a talker is judged while they make up this much of the microphone that hears them best.
    own_lead: float = 4.0  # It becomes theirs if it leads the next best by this much,
    own_coherence: float = 0.45  # and is less coherent with it than this, as no array is, whatever its gains.
    own_least_lead: float = 2.5  # It stays theirs down to this lead,
    own_most_coherence: float = 0.55  # and up to this coherence.
    # Places. A leak is the natural logarithm of a ratio of powers.
    place_band: tuple[float, float] = (250.0, 1500.0)  # Hz
    overlap_age: float = 2.0  # seconds at which the overlap begins to form,
    anchor_age: float = 4.5  # the anchor,
    leak_age: float = 5.0  # and the usual leak
    anchor_memory: float = 2.4  # seconds
    usual_memory: float = 4.8  # the same for the overlap and the usual leak
    least_leak: float = 3e-3  # a floor under that ratio
    least_overlap: float = 0.05  # under this, a new place is more likely a new talker's turn than a jump
    overlap_floor: float = 0.05  # of the running power: a pause is no overlap
    jump_leak: float = 0.8  # a leak this far over the usual one is a jump,
    age_after_jump: float = 0.25  # and sets the demixer's age back to so many seconds
    place_leak: float = -1.85  # a track is moved to another place if it leaks less than this from there,
    place_margin: float = 0.45  # and by this much less than either of the two from its own
    # The tail predictor.
    full_tail_up_to: float = 5000.0  # Hz. Above it, air absorbs sound so fast that fewer taps do.
    tail_prior: float = 0.15  # the variance of the first tap,
    tail_prior_decay: float = 0.8  # and its fall from tap to tap, as reverberation dies away
    tail_gain: float = 2.0  # with the offset in frames, as for the demixer below
    tail_offset: float = 100.0
    noise_talkers: float = 0.55  # its measurement noise sums the outputs, so that it learns where the tail is alone,
    noise_residual: float = 0.1  # z, for the sound that no output holds
    noise_mixture: float = 0.11  # the input, which bounds a loud frame's weight,
    noise_average: float = 0.003  # and its running mean, which bounds a quiet one's
    # The demixer. At an age of t frames, its covariances forget at least gain / (t + gain + offset) a frame.
    forgetting_gain: float = 4.6  # above 1, so that the first, unseparated frames fade faster than in a plain mean
    forgetting_offset: float = 2.0  # frames that the first guess counts for
    smoothing_share: float = 0.25  # of each neighbouring bin's covariance: at first, few frames have reached a bin
    smoothing_span: float = 0.25  # seconds in which that share falls by a factor e,
    smoothing_end: float = 1.0  # and after which it is zero
    mixture_compression: float = 0.22  # the exponent by which loud frames count less in the mixture's covariance
    mixture_floor: float = 3e-3  # bounds the weight of a quiet frame there
    # Alignment.
    band_edges: tuple[int, ...] = (250, 375, 500, 750, 1000, 1375, 1875, 2500, 3250, 4250, 5750)  # Hz
    band_decay: float = 0.55  # the factor on a pair of bands for each step apart: sibilants rise when vowels fall
    share_floor: float = 0.02  # a band this far under its average belongs to nobody
    aligned_age: float = 1.6  # seconds before which no band is swapped
    agreement_memory: float = 1.6  # seconds
    agreement_gain: float = 2.0
    agreement_offset: float = 20.0  # frames added to the age, so that the first do not outweigh the rest
    swap_margin: float = 0.1  # bands are swapped when their shares' correlation is this far under zero
    least_spread: float = 1e-3  # a floor under the shares' variance, so that steady shares swap nothing


class BlindTuning(NamedTuple):
    """The blind source model. Its variance and its mask are products of powers of a few quantities."""

    whitening: float = 0.6  # the exponent of the average spectrum that is divided out, so that weak bins count too
    floor: float = 1.4e-3  # under a whitened power: it bounds a pause's weight
    neighbourhood: float = 250.0  # Hz to either side of a bin
    broadband: float = 0.75  # the variance's exponents: of the talker's power over all bins,
    share: float = 0.3  # of their mean share of a bin,
    local: float = 0.36  # of their power in the neighbourhood,
    common: float = 0.08  # and of all talkers' power there
    deferred: float = 0.55  # the share of `local` that starts as `common`, lest it confirm a wrong assignment,
    deferred_span: float = 1.6  # and the seconds in which that falls by a factor e
    least_share: float = 1e-3  # keeps a silent talker's variance above zero
    mask_ratio: float = 0.3  # the mask's exponents: of the talker's share of the bin,
    mask_share: float = 0.15  # and of their mean share
    mask_tail: float = 0.15  # the share of the removed reverberation that competes with the talkers
    mask_floor: float = 1e-9  # keeps the ratio defined in an empty bin


CAUSAL, BLIND = CausalTuning(), BlindTuning()
