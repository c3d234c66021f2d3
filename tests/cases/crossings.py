"""What the tests of crossing fibres share."""

N = 400
