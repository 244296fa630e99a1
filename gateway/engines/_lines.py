from gateway.upstream import Servers

Lines = Servers
