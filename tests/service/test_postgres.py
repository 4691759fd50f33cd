"""Tables in a real PostgreSQL, followed through the real Debezium connector, and judged by SQL."""

import itertools

import pytest

from tests.support.kafka import wait_until
from tests.support.postgres import Postgres, debezium, postgres_programs

pytestmark = pytest.mark.slow

TABLES = """
CREATE TABLE follows (
  id serial PRIMARY KEY, follower_id bigint NOT NULL, followee_id bigint,
  status text NOT NULL DEFAULT 'active', created_at timestamptz NOT NULL DEFAULT now(),
  UNIQUE (follower_id, followee_id));
ALTER TABLE follows REPLICA IDENTITY FULL;
CREATE TABLE likes (
  id serial PRIMARY KEY, user_id numeric(12, 0) NOT NULL, item_id numeric NOT NULL,
  ts date NOT NULL DEFAULT current_date);
ALTER TABLE likes REPLICA IDENTITY FULL;
CREATE TABLE saves (id serial, user_id int, item_id int NOT NULL, PRIMARY KEY (user_id, id));

INSERT INTO follows (follower_id, followee_id)
  SELECT * FROM generate_series(1, 2), generate_series(10, 12) item;
INSERT INTO follows (follower_id, followee_id, created_at)
  VALUES (0, 0, now()), (3, 10, now() - interval '200 days'), (3, 11, now() - interval '100 days');
INSERT INTO likes (user_id, item_id) SELECT follower_id, followee_id FROM follows;
INSERT INTO saves (user_id, item_id) SELECT follower_id, followee_id FROM follows;
"""
FOLLOWS = {
    "the snapshot": "SELECT 1",
    "inserts": "INSERT INTO follows (follower_id, followee_id) VALUES (1, 13), (4, 10), (4, NULL)",
    "a delete": "DELETE FROM follows WHERE (follower_id, followee_id) = (2, 12)",
    "a new item": "UPDATE follows SET followee_id = 13 WHERE (follower_id, followee_id) = (2, 11)",
    "a new user": "UPDATE follows SET follower_id = 4 WHERE (follower_id, followee_id) = (1, 12)",
    "replaced rows": """DELETE FROM follows WHERE follower_id = 1; SELECT pg_sleep(0.05);
        INSERT INTO follows (follower_id, followee_id) VALUES (1, 10), (1, 11), (1, 14)""",
    "a soft delete": "UPDATE follows SET status = 'deleted' WHERE followee_id = 10",
    "its undoing": "UPDATE follows SET status = 'active' WHERE follower_id < 4",
    "a fresh time": "UPDATE follows SET created_at = now() WHERE follower_id = 3",
    "expiry": "UPDATE follows SET created_at = now() - interval '181 days' WHERE followee_id = 11",
    "a null item": "UPDATE follows SET followee_id = NULL WHERE followee_id = 13",
    "an item for a null": "UPDATE follows SET followee_id = 14 WHERE followee_id IS NULL",
    "a true row of zeros": "DELETE FROM follows WHERE follower_id = 0",
}
LIKES = {
    "the snapshot": "SELECT 1",
    "large and scaled ids": "INSERT INTO likes (user_id, item_id) VALUES (70000, 10.00), (1, 1e20)",
    "deletes": "DELETE FROM likes WHERE user_id = 0 OR (user_id, item_id) = (2, 12)",
    "dates": "UPDATE likes SET ts = current_date - CASE user_id WHEN 3 THEN 200 ELSE 100 END",
}
NO_SCHEMAS = {
    f"{part}.converter{name}": value
    for part in ("key", "value")
    for name, value in [
        ("", "org.apache.kafka.connect.json.JsonConverter"),
        (".schemas.enable", "false"),
    ]
}
MARKER = 999_000


class Followed:
    """An app that follows a table. `held` is the SQL for the users and items that count."""

    def __init__(self, make_app, postgres, table, columns, held, *flags):
        self.app, self.postgres, self.table = make_app(shards=2), postgres, table
        self.columns, self.held, self.markers = columns, held, itertools.count(MARKER)
        self.topic = self.app.topic(f"public.{table}")
        self.app.cluster.create(self.topic, 1)
        self.app.start("--events-topic", self.topic, "--event-format", "debezium", *flags)

    def run(self, statements):
        """Waits until a marker row, which comes after them, has reached the topic."""
        self.postgres.sql(statements)
        marker = next(self.markers)
        row = f"(id, {self.columns}) VALUES ({marker}, {MARKER}, {marker})"
        self.postgres.sql(f"INSERT INTO {self.table} {row}")
        wanted, records = f'"id":{marker}'.encode(), self.app.cluster.read_all
        wait_until(
            lambda: any(wanted in (r.value() or b"") for r in records(self.topic)), "the marker"
        )

    def check(self, step):
        shared = self.postgres.sql(
            f"""WITH held (who, what) AS ({self.held})
            SELECT a.who, b.who, count(*) FROM held a JOIN held b USING (what) GROUP BY 1, 2"""
        )
        expected = {(a, b): int(count) for a, b, count in shared}
        users = sorted({a for a, _ in expected})
        assert self.app.users() == users, step
        for row in self.app.ask("compare", users=users).messages:
            a, b = row["user_a"], row["user_b"]
            found = row["size_a"], row["size_b"], row["intersection"]
            assert found == (expected[a, a], expected[b, b], expected.get((a, b), 0)), step


def test_profiles_follow_their_tables(kafka, make_app, tmp_path):
    if not postgres_programs():
        pytest.skip("DEBEZIUM WAS NOT TESTED: PostgreSQL is not installed")
    with Postgres().running() as postgres:
        postgres.sql(TABLES)
        follows = Followed(
            *(make_app, postgres, "follows", "follower_id, followee_id"),
            """SELECT follower_id, followee_id FROM follows WHERE status <> 'deleted'
            AND followee_id IS NOT NULL AND created_at > now() - interval '180 days'""",
            *("--op-field", "status", "--remove-values", "deleted"),
            *("--expire-after", "180d", "--time-field", "created_at"),
        )
        likes = Followed(
            *(make_app, postgres, "likes", "user_id, item_id"),
            "SELECT user_id, item_id FROM likes WHERE ts > current_date - 180",
            *("--expire-after", "180d"),
        )
        saves = Followed(
            make_app, postgres, "saves", "user_id, item_id", "SELECT user_id, item_id FROM saves"
        )
        by_user = {
            "message.key.columns": "public.follows:follower_id",
            "tombstones.on.delete": "false",
        }
        connectors = {
            "follows": {"topic.prefix": follows.app.id, **by_user, **NO_SCHEMAS},
            "likes": {"topic.prefix": likes.app.id},
            "saves": {"topic.prefix": saves.app.id},
        }
        with debezium(kafka, postgres, tmp_path, connectors):
            for followed, steps in ((follows, FOLLOWS), (likes, LIKES)):
                for step, statements in steps.items():
                    followed.run(statements)
                    followed.check(step)
                assert followed.app.dead_letters() == []

            saves.run("INSERT INTO saves (user_id, item_id) VALUES (1, 0)")
            saves.check("the snapshot")
            saves.run("DELETE FROM saves WHERE (user_id, item_id) = (1, 10)")
            assert saves.app.ask("neighbors", items=[0]).scores == {("", "0"): 1, ("", "1"): 1 / 4}
            (letter,) = saves.app.dead_letters()
            assert b"REPLICA IDENTITY FULL" in dict(letter.headers())["dynsim.reason"]
