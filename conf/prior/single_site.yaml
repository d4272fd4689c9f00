name: single_site
