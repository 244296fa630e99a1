"""Standing notices, which operators see in `status` and on the dashboard."""


def post_notice(notices: dict[str, str], subject: str, text: str) -> None:
    """Each subject has one at a time. With no text, it is taken down."""
    if text:
        notices[subject] = text
    else:
        notices.pop(subject, None)
