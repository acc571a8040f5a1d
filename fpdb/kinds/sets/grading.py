"""Any set within the threshold is a copy, and the one with the most tokens is the most complete."""

from collections.abc import Mapping

from fpdb.kinds.grading import Member, ThresholdGrader


class SetGrader(ThresholdGrader):
    def quality(self, member: Member) -> Mapping[str, float]:
        return {"the most tokens": member.fingerprint_bytes}
