"""Decentralized methods: peers that exchange with their neighbours and have no server."""
