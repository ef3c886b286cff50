HOT_MODULES: dict[str, list[str]]
