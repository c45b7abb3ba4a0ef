"""What every layer needs: errors, argument checks, MPI helpers and the C compiler."""
