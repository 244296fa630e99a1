"""`make bench`: the whole product beside nginx and HAProxy, in one run. See docs/performance.md."""
