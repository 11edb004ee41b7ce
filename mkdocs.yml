site_name: dataprovider
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
plugins: [search]
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format
nav:
  - index.md
  - Learn: [tutorial.md, recipes.md, dashboard.md]
  - The year's chores:
      - guides/new-mission.md
      - guides/bad-campaign.md
      - guides/embargo.md
      - guides/rolling-feed.md
      - guides/new-disk.md
      - guides/auditor.md
  - Do:
      - folders.md
      - servers.md
      - receipts.md
      - metadata.md
      - notices.md
      - curation.md
      - access.md
      - readers.md
      - care.md
      - operations.md
      - deployment.md
      - upgrading.md
      - writing-plugins.md
      - regards.md
  - Look up: [glossary.md, commands.md, configuration.md, plugins.md, ingest.md, http.md, amqp.md]
  - Understand: [concepts.md, reliability.md, archive.md, performance.md, architecture.md]
