"""How many donors, groups and references a date gets."""

from __future__ import annotations

from dataclasses import dataclass, replace

_MOST_DONORS, _FEWEST_DONORS = 4000.0, 1200.0
_MOST_GROUPS, _FEWEST_GROUPS = 96, 10
_MOST_REFERENCES, _FEWEST_REFERENCES = 8, 6
_FEW_DATES = 16
_DECLINE = 0.85  # groups fall with this power of the number of dates
_GAP_PER_GROUP = 40
_DONORS_PER_GROUP = 30


@dataclass(frozen=True)
class Effort:
    """The most that a date may use."""

    donors: float
    groups: int
    references: int

    @classmethod
    def shared_by(cls, dates: int) -> Effort:
        """Each doubling of groups gains about 0.1 dB: worth having on a few dates, too dear on a hundred."""
        share = max(dates, 1) ** -_DECLINE
        return cls(
            donors=max(_MOST_DONORS * share**0.4, _FEWEST_DONORS),
            groups=max(int(_MOST_GROUPS * share), _FEWEST_GROUPS),
            references=_MOST_REFERENCES if dates <= _FEW_DATES else _FEWEST_REFERENCES,
        )

    def for_gap(self, pixels: int) -> Effort:
        """A small gap needs less."""
        donors = min(self.donors, _FEWEST_DONORS / 3 + 2 * pixels)
        return replace(self, donors=donors, groups=min(self.groups, 2 + pixels // _GAP_PER_GROUP))

    def groups_for(self, donors: int) -> int:
        """Few donors cannot tell many groups apart."""
        return min(self.groups, 2 + donors // _DONORS_PER_GROUP)
