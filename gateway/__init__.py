"""The running service: admission, DUIS, proxy, cluster, operator port, history and reports."""
