"""Lays out a command's `--help` in sections, without the options that do nothing there."""

import click

FIXED = "Fixed at an app's first start"
_SKETCHES = "Sketches"

# Every option is in one section, by the name of its parameter.
SECTIONS = {
    "Query": "everyone items threshold top_k offset exclude only tags fallback explain measure "
    "root universe_size min_items max_pairs model novelty min_voters timeout",
    "Search": "method recall rows bands verify",
    "Output": "output output_path output_format as_json count labels top_users random_users",
    "This command": "split test max_users from_app from_index "
    "in_process serve port data_dir overrides start_from forgotten_from stop check yes",
    "This server": "host api_key_file no_auth allow_writes cors_origin max_waiting wait_timeout",
    "This worker": "state_dir instance_id checkpoint_interval scrub_interval",
    "Kafka": "bootstrap_servers app_id kafka oauth_callback",
    "Topics": "events_topic items_topic queries_topic pairs_topic dead_letters_topic create_topics "
    "replication_factor",
    _SKETCHES: "shards sample_size level_capacity seed min_count expire_after keep_items",
    "Events": "user_field item_field op_field sign_field time_field add_values remove_values "
    "ignore_values event_format full_old_rows user_from_key key_separator null_is_remove "
    "schema_registry_url future_margin max_bad_share",
    "Files": "inputs layout undirected raw_ids sheet delimiter header encoding skip_bad_rows",
    "Items": "items_file item_id_field tags_field tag_separator title_field hidden_field",
    "Serving queries": "query_timeout max_queued_queries block_bytes answer_format",
    "Speed": "threads proactive_threshold",
    "Monitoring": "http_port http_host log_format log_level",
    "General": "config help",
}

_MAKING_TOPICS = "create_topics replication_factor"
_ASKING = "events_topic dead_letters_topic"
# They are still accepted, so that one script or settings file can serve every command.
_IDLE = {
    "pairs": "proactive_threshold",
    "neighbors": "proactive_threshold",
    "compare": "proactive_threshold threads",
    "recommend": "proactive_threshold",
    "similar-items": "proactive_threshold threads",
    "popular": "proactive_threshold threads",
    "describe": "layout undirected events_topic queries_topic pairs_topic dead_letters_topic",
    "items": "proactive_threshold threads",
    "evaluate": "undirected",
    "send": "queries_topic pairs_topic dead_letters_topic",
    "query": _ASKING,
    "watch": _ASKING,
    "export": _ASKING,
    "forget": _ASKING,
    "report": f"{_ASKING} proactive_threshold",
    "serve": f"queries_topic pairs_topic dead_letters_topic {_MAKING_TOPICS} threads",
    "check": f"queries_topic pairs_topic dead_letters_topic {_MAKING_TOPICS}",
    "status": f"dead_letters_topic {_MAKING_TOPICS}",
    "accept-gap": f"{_ASKING} queries_topic pairs_topic {_MAKING_TOPICS}",
    "reset": "pairs_topic dead_letters_topic",
}


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        command = ctx.find_root().invoked_subcommand or ""
        idle = _IDLE.get(command, "").split()
        records = {each.name: each.get_help_record(ctx) for each in self.params}
        records["help"] = ("-h, --help", "Show this and exit.")
        for title, names in SECTIONS.items():
            shown = [
                row for name in names.split() if name not in idle and (row := records.get(name))
            ]
            if shown:
                with formatter.section(FIXED if (command, title) == ("run", _SKETCHES) else title):
                    formatter.write_dl(shown)
