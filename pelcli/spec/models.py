"""The `model`, `instruments` and `moments` sections of a spec."""

from typing import Literal

from pydantic import Field

from pelcli.spec.base import Name, OneOrMore, Section

Terms = OneOrMore[Name]


class Instruments(Section):
    """The instruments of an IV model. Names are matched literally first, then as patterns."""

    valid: Terms = Field(default_factory=list)
    """The few that you trust. They must identify the parameters."""
    uncertain: Terms = Field(default_factory=list)
    """The ones to test. They may outnumber the rows."""


class Regression(Section):
    """An outcome explained by endogenous regressors and controls."""

    kind: Literal["linear_iv"] = "linear_iv"
    outcome: Name
    """The dependent variable."""
    endogenous: Terms = Field(default_factory=list)
    """The regressors that need instruments."""
    controls: Terms = Field(default_factory=list)
    """Exogenous regressors, always their own instruments."""
    intercept: bool = True
    """Add a constant, named const."""


ModelSection = Regression
