"""The sizes that an `OfflineSeparator`'s arguments come to, and the constants of its steps."""

from typing import Any, NamedTuple

from torchbss.room.settings import BLIND


class _Plan(NamedTuple):
    sample_rate: int
    hop: int  # of the tail predictor and the source model
    long_hop: int  # of the demixer
    segment: int  # long hops that share a demixer
    post_filter: bool

    @property
    def grid(self) -> int:
        """The samples in a segment. Every size is a multiple, so that a cut moves no frame or segment."""
        return self.segment * self.long_hop


class Plan(_Plan):
    def __new__(cls, *fields: Any) -> Any:
        """A layer that version 0.1.0 pickled has seven fields here. They stay a tuple for its `__setstate__`."""
        return fields if len(fields) == 7 else super().__new__(cls, *fields)


class Round(NamedTuple):
    sweeps: int
    own: float = BLIND.local  # the exponent of a talker's own power around a bin. At 0 no wrong order confirms itself.
    choose_memory: bool = False


class OfflineTuning(NamedTuple):
    """A number without a unit is a ratio of powers."""

    # The window.
    past: float = 0.35  # of a block: what its window holds before it,
    future: float = 0.07  # and after it, over which two windows are cross-faded
    long_hops: int = 3  # the demixer's STFT is this many times as long as the tail predictor's
    segment: int = 10  # long hops that share a demixer: half a second, in which a talker hardly moves
    least_segments: int = 4  # in a block; a short block gets shorter segments
    # Microphones.
    dropout: float = 1e-5  # one is out while it is this much further under the loudest than it usually is,
    most_out: float = 0.02  # and a steady one is out for at most this share of a window
    hiss_level: float = 0.01  # one that only hisses is this far under the loudest,
    hiss_peak: float = 4.0  # and never this far over its own mean
    hops_a_sensor: int = 30  # with less sound, a demixer on that many microphones would cancel the talkers themselves
    # A microphone each.
    own_bands: tuple[int, int, int] = (100, 700, 3000)  # Hz: the edges of a band that casts no shadow, and of the next
    own_loud: float = -10.0  # dB from a microphone's mean power, under which a frame shows no talker
    own_share: float = 0.05  # of the loud frames stand for the talker whom a microphone favours,
    own_frames: int = 24  # and at least so many
    own_lead: float = 9.0  # dB that make it theirs. A dummy head between two talkers gives up to 6.
    # First estimates.
    rough_band: float = 4000.0  # Hz up to which the talkers are separated once before the whole
    rough_regressors: int = 16  # of that band's tail predictor,
    rough_floor: float = 0.03  # whose frames are weighted by the input's power and this much of its mean
    share_reach: int = 4  # frames to either side that give a talker's share above that band: sibilants adjoin vowels
    delay_span: float = 1.5  # seconds over which a talker's delays between microphones are found
    delay_floor: float = 0.03  # of a bin's mean power, under which its phase counts less
    delay_weight: float = 30.0  # log odds for the talker whose delays a frame's upper bins all fit
    bearing_band: float = 3000.0  # Hz. Above it, a talker's sibilants would pass for another talker.
    bearing_sensors: int = 4  # the cost of bearings grows with their square
    bearing_stride: int = 3  # bins from one bearing to the next: neighbours say the same
    bearing_loading: float = 1e-3  # keeps whitening from raising the microphones' own noise
    bearing_floor: float = 0.003  # of a bin's mean power, under which its bearing counts less
    subspace_steps: int = 4  # of the iteration that finds the talkers' subspace
    moved_order: float = 0.95  # two places are one talker's if so many of one's frames precede the other's,
    distinct_place: float = 0.3  # and each place has this much of the most distinct one's bearing to itself,
    spoken_place: float = 0.1  # and this much of the speech of the one that has most
    guess_floor: float = 0.2  # the amplitude of a talker in a frame that is guessed to be another's
    rough_rounds: tuple[Round, ...] = (Round(3, own=0.0),) * 5 + (Round(2),) * 2
    # Dereverberation, and the other least-squares filters.
    ringing_band: float = 4000.0  # Hz. Above it, air absorbs sound so fast that few taps do.
    regressors: tuple[int, int] = (40, 10)  # within that band and above it. A predictor has regressors // microphones
    extra_taps: int = 4  # taps and these, since more microphones need fewer: 24 at two, 6 at sixteen
    tail_mixture: float = 5e-3  # of the input's power, a floor under the talkers' that bounds a frame's weight,
    tail_average: float = 0.05  # and the same of its mean over the window
    own_regressors: int = 20  # of one talker's own predictor,
    own_tail_floor: float = 0.06  # with this much of their mean power as the floor,
    own_tail_pauses: float = 0.3  # and this weight for a frame outside their turns
    close_tail: float = 0.04  # scales both floors at talkers' own microphones, where the tail is that much weaker
    tap_precision: float = 0.01  # 1 / the prior variance of a tap
    frames_a_regressor: int = 5  # with fewer, a filter would fit the speech itself
    # Demixing. The first round gives each band to the talker whose broadband power it follows, undoing swapped bands.
    rounds: tuple[Round, ...] = (
        Round(4, own=0.0),
        Round(2),
        Round(2, choose_memory=True),
        Round(2, own=BLIND.local / 2),
        Round(2, choose_memory=True),
        Round(2),
    )
    neighbours: tuple[float, ...] = (0.125, 0.25, 0.25, 0.25, 0.125)  # weights of the tiles around one, in its variance
    # Memory, as (seconds into the past, seconds into the future). The one-sided ones suit the moments around a jump.
    memories: tuple[tuple[float, float], ...] = ((0.5, 0.5), (2.0, 2.0), (50.0, 50.0), (3.0, 0.0), (0.0, 3.0))
    first_memory: tuple[float, float] = (3.0, 3.0)  # until one is chosen
    other_side: float = 0.02  # what a one-sided memory still takes from the other side, for the ends of a recording
    farthest: float = 1e-4  # the least weight of a segment, which keeps one amid long silence defined
    trial_sweeps: int = 2  # a memory is tried with so many sweeps,
    trial_stride: int = 5  # on one tile in so many, to be cheap
    evidence_span: float = 1.5  # seconds over which a memory's misfit is pooled
    sharpness: float = 100.0  # the factor on the pooled misfits, in nats, in the softmax that blends the memories
    # Merging.
    envelope_cell: tuple[int, int] = (4, 2)  # frames and bins that make one point of an envelope
    shared_pause: float = 0.05  # of the power of speech. Pauses that two talkers share must not make them alike.
    echo_reach: int = 3  # frames to either side from which one output predicts another,
    echo_precision: float = 1e-3  # and 1 / the prior variance of each of those taps
    apart: float = 0.6  # merging starts here: correlation plus predictability is about 0.3 for two talkers,
    together: float = 0.68  # and is complete here: it is over 0.7 for two parts of one
    most_moved: float = 0.99  # of an amplitude: the spare track stays a signal, 40 dB down
    least_frames: int = 64  # over fewer, outputs agree by chance
    # Swaps.
    swap_audible: float = 0.03  # of the outputs' usual power: a weaker output shows no place
    swap_gain: float = 2.0  # the score that an exchange must gain. Two segments from one place are worth up to 0.5.
    # The post-filter.
    mask_span: tuple[int, int] = (5, 2)  # frames of its linear filter, before and after: with masks,
    microphone_span: tuple[int, int] = (2, 2)  # and with the network, where it also draws on the microphones
    refit_band: float = 2000.0  # Hz. Above it, a gain for each bin does as well as that filter.
    frames_to_thin: int = 400  # for each microphone. From so many on, that filter is fitted to
    stretches: tuple[int, int] = (48, 4)  # stretches of so many frames, one in so many
    masks_in_training: float = 0.25  # of the first cleaning, beside the network, while their model wants a gradient
    refit_floor: float = 0.01  # of the average power: it bounds a quiet frame's weight in that filter
    refit_others: float = 0.1  # of all tracks' power, added to one's own in the weights of its filter
    least_kept: float = 0.18  # of a talker's power in any band,
    colour_reach: float = 100.0  # which is this many Hz to either side of a bin
    resolution_tolerance: float = 0.12  # of the network's bin spacing. The default window is within it from 8 kHz up.
    # Tracks and directions.
    overlap_weight: float = 3.0  # of the correlation with the last window, against the nearness of directions
    quiet_window: float = 0.05  # a window with this share of the usual energy counts half
    energy_keep: float = 0.95  # the share of the usual energy that outlives a window
    track_rate: float = 0.7  # the share by which a window renews its track's direction
    highest: float = 4000.0  # Hz. A few seconds of speech leave the bands above empty, or on the wrong output.
    direction_bins: int = 128  # are compared, to be cheap
    same_place: float = 0.5  # the coherence of two directions above which they speak for one talker


OFFLINE = OfflineTuning()


def plan_for(sample_rate: int, hop: int, block: float, post_filter: bool) -> tuple[Plan, int, int, int]:
    """The plan for about `block` seconds of output, and the samples of a window: before that block, in it and after."""
    long_hops = round(block * sample_rate / (OFFLINE.long_hops * hop))
    segment = min(OFFLINE.segment, max(1, long_hops // OFFLINE.least_segments))
    segments = max(OFFLINE.least_segments, round(long_hops / segment))
    plan = Plan(sample_rate, hop, OFFLINE.long_hops * hop, segment, post_filter)
    past, future = (max(1, round(share * segments)) * plan.grid for share in (OFFLINE.past, OFFLINE.future))
    return plan, past, segments * plan.grid, future
