"""The constants that were chosen by their effect on accuracy, sorted by the data that they were chosen on.

docs/benchmarks.md describes those data. Constants that only set a sample's size or guard a number's range
stand beside their code. Values are in a tile's own scale, in which each band's spread is about 1.
"""

# ======================================================================================================
# Searched one at a time, on cloud and stripe shapes laid over clear dates (`benchmarks.accuracy`)
# ======================================================================================================

# Effort: the most for a tile with one damaged date, and the least for a long series
MOST_DONORS, FEWEST_DONORS = 4000.0, 1200.0
MOST_GROUPS, FEWEST_GROUPS = 96, 10
GROUP_DECLINE = 0.85  # groups fall with this power of the number of dates
GAP_PER_GROUP, DONORS_PER_GROUP = 40, 30
MOST_REFERENCES, LONG_SERIES_REFERENCES = 8, 6
LONG_SERIES = 16  # damaged dates

# Tiles that are seen on more dates than this keep only a share of their overlap
SHORT_SERIES, LONG_SERIES_OVERLAP = 20, 0.25

# Donors
FAR_SHARE = 0.28  # of them come from the coarse level
FAR_SPREAD = 250.0  # pixels from the node, beyond which far samples thin out

# References
FILLED_COVER, GUESSED_COVER = 0.94, 0.02  # the worth of a filled pixel and of a first guess; observed is 1
NEARLY_WHOLE = 0.8  # of the gap, which a date must show to serve before it is filled itself
COVER_POWER, LAG_POWER = 8.0, 0.8

# Truncating the band and time modes
RANK = 16
SCORE_POWER = 0.25  # better references weigh more
PRIOR_STRENGTH = 0.85  # ridges pull towards this much of the references' mean

# Patches and groups
WIDE_RANK, SQUARE_RANK, CROSS_RANK = 2, 6, 10  # components with a cross of reach 2, a square, a small cross
KEY_RANK = 8  # components that tell patches apart
PLACE_WEIGHT = 1e-3  # what a pixel of distance adds to the unlikeness of patches
FAR_PLACE_WEIGHT = 3e-4  # far samples are drawn closer, or no group would take them
SOFTNESS = 0.02
GROUPS_PER_DONOR = 4.0
FEWEST_MEMBERS, MOST_MEMBERS = 150.0, 500.0

# Ridges of the fit to all donors
RIDGE, SLOPE_RIDGE = 0.015, 1e-3
FEW_DONORS = 1000.0  # ridges are scaled as if there were this many more, so they weigh more on few donors
DETAIL_RIDGE, DETAIL_PRIOR = 6.0, 0.7  # for a patch's neighbours, against the ridge for its centre
EDGE_DISCOUNT = 10.0  # slopes across strong edges are noisy, and count less

# Ridges of each group's fit. They grow with its distance from its nearest donor, and when donors are scarce.
GROUP_RIDGE, GROUP_RIDGE_FLOOR = 1e-4, 0.012
GROUP_SLOPE_RIDGE, GROUP_LEVEL_RIDGE = 0.5, 2.0
REMOTE_GROUP_SLOPE, REMOTE_GROUP_LEVEL = 0.3, 1.0
SCARCE_SLOPE, SCARCE_GROUP = 3000.0, 0.1
FEW_PAIRS = 300.0  # with so many donors in the tile, the ridge on slopes is doubled
ENOUGH_DONORS = 1800
FAR_WORTH = 5  # a far sample shows new ground, where adjacent pixels repeat each other

RANGE_MARGIN = 0.1  # of the range of the observations, by which a fill may leave it

# Joining the fill to its rim
EDGE_CONTRAST = 0.22  # halves the link between two pixels
EDGE_LOSS = 0.8  # how much of the rim's misfit an edge stops
RIM_REACH = 30.0  # pixels over which that misfit fades on even ground
NO_MISFIT_WEIGHT = 0.5  # against one pixel of the rim
SCREEN = 0.05  # the pull of the predicted values, against a link's 1
NARROW_GAP = 0.15  # a gap with more rim than this for each of its pixels is like a stripe
STIFFNESS, STIFF_SCREEN = 3.0, 0.075  # in such a gap, the penalty on the misfit's curvature

# ======================================================================================================
# Fitted for 95% coverage, on the same drawn gaps (`benchmarks.uncertainty`)
# ======================================================================================================

MISFIT_FACTOR = 2.2  # enlarges the donors' misfit, since it was fitted on them
NOVELTY_FACTOR = 1.4  # of the date's variance, for each unit of distance from the nearest donor
RIM_VARIANCE_FLOOR, HALVING_SUPPORT = 0.15, 14.0  # variance falls near the rim

# ======================================================================================================
# Searched a few at a time, on real and made clouds, while watching the drawn gaps
# ======================================================================================================

# Suspects, by the log odds that a place is cloud or shadow
SURE_ODDS, LIKELY_ODDS = 2.0, -0.5  # make a suspect alone, and within two places of one
HALVING_ODDS = 2.0  # halve the weight of an observation
DONOR_CAUTION = 5.0  # a donor's odds count this many times, since others can take its place
ONE_BAND_CAUTION = 3.0  # comes off the odds of one band, which may be weather
CAUTION = 2.5  # and this, where the mask seems sound
PLAIN_ODDS, FAULTY_SHARE = 5.0, 0.003  # with this share of its observations over these odds, it does not
STANDING_OUT, LEAST_CAUTION = 5.5, -3.0  # to be replaced, odds need only exceed their date's by this
SKIRT = 2.0  # and beside such a patch, the limit falls this many times as far
HAZY_RIM_ODDS = 8.0

# Trust in a date's own fill
TRUST_IN_CAUTION = 0.5  # what is added to its log odds, for each unit of caution
TRUST_STRETCH = 1.2  # lets trust reach 1, which leaves a clean date alone, and 0, which spares its groups
AMPLE_SHARES = (0.6, 0.85)  # of believed ground around, between which the least trust rises to 1
LEAST_TRUST = 0.12  # where a fill is trusted less, so are the observations

# Estimating in time. A date's worth grows with its believed share, and with the trust in its fill.
SMOOTH_SPAN = 1.5  # steps over which the ground changes smoothly
NOISE = 0.25  # the variance of a date of full worth, against the change over a step
LOW_NOISE, HIGH_NOISE = 0.02, 2.0
OTHER_NOISE_GAIN = 1.15  # by which one of those two must predict the series better, to be chosen
SHARE_POWER, LOCAL_POWER = 1.0, 1.0
DOUBT_DISCOUNT = 0.95
ROUGH_RIDGE = 0.05  # for the rough fill of a date that is not shown
