from types import SimpleNamespace

S = SimpleNamespace(
    band_power=0.5, far_count=5000.0, far_near=160.0,
    refs=8, cands=8, filled_cover=0.95, cover_pow=8.0, agree_pow=1.0, near_pow=0.8, ref_weight=0.25, donor_cover=0.5,
    donors=3000.0, far_donors=1000.0, rim_scale=1.0, rim_pow=1.5, filled_penalty=4.0, far_weight=0.7, donors_per_gap=3.0,
    rank=16, patch_rank=6, key_rank=8, ridge=0.007, ridge_n=1000.0, patch_ridge=3.0, prior=0.7,
    slope_ridge=1e-3, slope_weight=0.0,
    groups=16, pos=0.003, far_pos=0.3, members=500.0, shrink=5.0, group_ridge=1e-4, group_ridge_n=0.015, soft=0.02,
    group_slope_ridge=0.005, kmeans=3,
    edge=0.25, screen=0.04, sweeps=20, reach=30.0, spread_edge=1.5, spread_eps=0.5, spread_donors=0,
    first_noise=0.5, odd_pow=1.0, noise_gain=1.0,
)
