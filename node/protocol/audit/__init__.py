"""Defences against a member that lies.

A node cannot check the combination that the tree deals it, nor a source the count that comes back.
So sources challenge holders to prove their shares. Where a lie shows, or the scheme makes no
progress, they flood whole packets instead, and count signed proofs. That trusts no single node.
"""
