"""implicit's ALS behind dynsim's own HTTP server, with the least work that a route can do."""

import sys
from pathlib import Path

import msgspec
import numpy as np
from implicit.als import AlternatingLeastSquares
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from threadpoolctl import threadpool_limits

from benchmarks import data
from benchmarks.peers import K, matrix_of
from dynsim.cli.logs import set_up_logs
from dynsim.http.server import Server, listening_on


def serve(events: data.Stream, factors: int) -> None:
    """The time of an answer does not depend on the training, so it has none."""
    matrix = matrix_of(events.users, events.items)
    model = AlternatingLeastSquares(factors, iterations=0, num_threads=1)
    model.fit(matrix, show_progress=False)
    rows = {user: matrix[user] for user in np.unique(events.users).tolist()}

    async def recommend(request: Request) -> Response:
        user = int(request.query_params["user"])
        found = zip(
            *(each.tolist() for each in model.recommend(user, rows[user], N=K)), strict=True
        )
        body = {"rows": [{"item": item, "score": score} for item, score in found]}
        return Response(msgspec.json.encode(body), media_type="application/json")

    Server(Starlette(routes=[Route("/v1/recommend", recommend)])).run(listening_on("127.0.0.1", 0))


if __name__ == "__main__":
    set_up_logs("plain")
    with threadpool_limits(1):
        serve(data.read_real(Path(sys.argv[1])), int(sys.argv[2]))
