from support.arrays import *  # noqa: F403
