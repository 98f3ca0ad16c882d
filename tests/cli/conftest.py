from support.files import *  # noqa: F403
