"""Purges a URL as Wagtail does when a page is published, and prints what Wagtail logs."""

import logging
import sys

from wagtail.contrib.frontend_cache.backends import HTTPBackend


def main(proxy: str, url: str) -> None:
    logging.basicConfig(stream=sys.stdout)
    HTTPBackend({"LOCATION": proxy}).purge(url)


main(*sys.argv[1:])
