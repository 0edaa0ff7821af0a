import select


def is_dropped(sock):
    """Wait for the server to end a connection, without reading from it."""
    poll = select.poll()
    poll.register(sock, select.POLLRDHUP)
    return bool(poll.poll(30_000))
