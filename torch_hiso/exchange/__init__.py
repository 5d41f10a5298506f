"""All traffic between agents: graphs, the solvers' network, and declared totals."""
