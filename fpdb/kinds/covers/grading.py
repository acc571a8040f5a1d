"""Two versions of a composition are related, however alike they are. Only identical files are dropped."""

from fpdb.kinds.audio.grading import AudioGrader
from fpdb.kinds.grading import Details, Member, Verdict


class CoverGrader(AudioGrader):
    def by_fingerprints(self, score: float, details: Details, on_disk: bool) -> Verdict:
        return Verdict("related", "It may be another performance.")

    def identical_details(self, member: Member) -> Details:
        return {"semitones": 0}
