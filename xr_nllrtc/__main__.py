"""``python -m xr_nllrtc``."""

from xr_nllrtc._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
