"""The steps around any algorithm that a server and a peer both take."""
