"""The account of which packets a node holds, and what its neighbours tell it of the rest."""
