title: The Toda fluid
author: The toda_lib developers
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [".*", "**/.*", benchmarks, build, dist, tests, toda_lib]
bibtex_bibfiles: [book/references.bib]

execute:
  execute_notebooks: "off"  # book/_ext/execution.py runs them, and fails on any warning

parse:
  myst_enable_extensions: [colon_fence, dollarmath]

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx.ext.viewcode
    - sphinx-mathjax-offline
  local_extensions:
    execution: book/_ext
    links: book/_ext
    numbering: book/_ext
    plain_notebooks: book/_ext
    running: book/_ext
    search: book/_ext
  config:
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [book.js]
    html_theme_options:
      home_page_in_toc: true
      navbar_persistent: []  # or there are two search bars
      use_download_button: true
    # These chapters start first, and a stale list costs only some waiting. The first two keep the
    # other cores busy while the third compiles the Toda simulation, which all later ones share.
    toda_slowest:
      [ablowitz_ladik, calogero, tails, eigenvectors, quasiparticle_diffusion, noise, brownian_motion,
       bulk_diffusion, quench, domain_wall, two_tracers, kdv, beyond_thermal, broken_integrability,
       from_scratch, tagged_particle, pressure_wave, trap]
    toda_moved:  # so that old links still work: for each page, its former anchors
      book/index:
        the-paper-in-an-hour: book/index#the-paper-in-an-evening
        what-to-read-for-what: book/index#what-each-chapter-needs
      book/hydrodynamics:
        reading-a-measurement: book/measurement#what-a-run-holds
      book/quasiparticle_diffusion:
        how-long-the-velocity-remembers: book/brownian_motion#how-long-the-velocity-remembers
        is-the-motion-brownian: book/brownian_motion#gaussian-and-independent-steps
        exercise-3-shared-noise: book/two_tracers#shared-partners
        taming-the-noise: book/noise#taming-the-noise
        how-long-is-long-enough: book/measurement#how-long-is-long-enough
      book/brownian_motion:
        two-tracers: book/two_tracers#shared-partners
        two-tracers-against-theory: book/two_tracers#two-tracers-against-theory
        beyond-the-proof: book/two_tracers#beyond-the-proof
        exercise-1-does-a-bundle-fray: book/two_tracers#exercise-1-does-a-bundle-fray
        exercise-2-a-head-start: book/two_tracers#exercise-2-a-head-start
        exercise-3-how-much-is-a-ring-worth: book/two_tracers#exercise-3-how-much-is-a-ring-worth
      book/tails:
        averaging-over-a-window: book/tails#the-smoothed-correlation
        why-the-eigenvector-s-exponent-creeps: book/tails#the-model-in-dense-states
        why-its-diffusion-constant-comes-out-low: book/tails#the-model-in-dense-states
        exercise-1-what-the-window-does-to-a-power-law: book/tails#exercise-1-what-smoothing-does-to-a-power-law
      book/kdv:
        a-formula-that-keeps-its-digits: book/reference/systems#a-formula-that-keeps-its-digits
        exercise-2-no-room-left: book/kdv#exercise-2-no-space-left
      book/reference/api:
        toda_lib.plotting.bin_average: book/reference/api#toda_lib.bin_average
      book/reference/experiments:
        errors-of-derived-quantities: book/reference/experiments#the-jackknife-for-derived-quantities
      book/differences:
        the-window-of-initial-noise: book/differences#the-interval-of-initial-noise
        two-agreements-that-are-only-rough: book/differences#what-we-add
    numfig: false  # book/_ext numbers the figures and equations
    math_numfig: false
    myst_heading_anchors: 4
    nb_code_prompt_hide: Hide the code
    nb_code_prompt_show: Show the code
    nb_ipywidgets_js: {}  # would come from the network, and draw controls that do nothing
    nb_merge_streams: true
    nb_render_markdown_format: myst
    bibtex_default_style: plain
    # The docstrings give the types in words, and mark names with single backticks.
    autodoc_default_options: {members: true, inherited-members: true}
    autodoc_member_order: bysource
    autodoc_typehints: none
    default_role: code
    napoleon_use_ivar: true
    napoleon_use_rtype: false
    # Types in docstrings would link to other projects' manuals, which needs a network.
    nitpick_ignore_regex: [["py:class", ".*"]]
