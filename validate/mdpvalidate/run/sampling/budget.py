"""The time that a candidate has for one sample."""

from mdpvalidate.candidates.candidate import Candidate


class TimeBudget:
    """So many `seconds` of the candidate's own time. What the check itself takes does not count."""

    def __init__(self, candidate: Candidate, seconds: float) -> None:
        self.candidate = candidate
        self.seconds = seconds
        self._deadline = candidate.seconds + seconds

    @property
    def left(self) -> float:
        """It is negative once the time is overdrawn."""
        return self._deadline - self.candidate.seconds

    def renew_half(self) -> None:
        """Make sure that half of the time is left, so that a further step is not starved."""
        self._deadline = max(self._deadline, self.candidate.seconds + self.seconds / 2)
