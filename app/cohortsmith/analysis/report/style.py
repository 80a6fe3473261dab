"""The page's style sheet."""

STYLE = """
body{margin:0;background:#f5f7f9;color:#1c2630;font:15px/1.5 system-ui,sans-serif}
main{max-width:1100px;margin:auto;padding:32px 20px 56px;overflow-wrap:anywhere}
h3{margin:20px 0 6px;font-size:16px}
h1{margin:0;font-size:30px}h2{margin:36px 0 2px;font-size:20px}p{margin:4px 0 12px}
.quiet,small,th{color:#566370}small{display:block;font-size:12.5px;font-weight:400}
.note,figure,.table{background:#fff;border:1px solid #dde3e9;border-radius:8px}
.note{padding:10px 14px;border-left:4px solid #566370}
.note.good{border-left-color:#23865a}.note.flagged{border-left-color:#b3364a}
.table{overflow-x:auto}table{width:100%;border-collapse:collapse;overflow-wrap:normal}
th{font-size:13px;text-align:left}td,th{padding:8px 12px;vertical-align:top}
td{border-top:1px solid #e8ecf0}.number{font-variant-numeric:tabular-nums;white-space:nowrap}
.badge{padding:2px 9px;border-radius:10px;font-size:12.5px;font-weight:600;white-space:nowrap}
.badge.good{background:#dff3e8;color:#14603e}.badge.flagged{background:#fbe2e5;color:#9a2438}
.badge.changed{background:#e4edf8;color:#14568c}
.grid{display:grid;grid-template-columns:repeat(auto-fill,minmax(300px,1fr));gap:14px}
.wide{grid-template-columns:repeat(auto-fill,minmax(min(420px,100%),1fr))}.wide text{font-size:8px}
.forests{grid-template-columns:minmax(0,780px)}.forests text{font-size:8px}
figure{margin:0;padding:12px;break-inside:avoid}figcaption{font-weight:600;margin-bottom:6px}
svg{display:block;width:100%}text{font-size:10px;fill:#566370}
.rule{stroke:#e8ecf0}.line{fill:none;stroke-width:1.8;stroke-linejoin:round}
.null{stroke:#566370}.interval{stroke:#8a97a4;stroke-width:1.4}.estimate{fill:#a9b4bf}
.dashed{stroke-dasharray:4 3}.real{fill:#c3ccd5}.synthetic{fill:#1769aa}
summary{margin:12px 0;cursor:pointer;font-weight:600}.key{margin-right:10px;font-weight:600}
"""
