const { report, pictures } = DATA;
const versions = Object.entries(report.machine.versions).filter(([, version]) => version).map((pair) => pair.join(" "));
MAIN.append(
  note(`${report.threads} threads on ${report.machine.cpu} (${report.machine.system}); ctdenoise ${report.version}, ${versions.join(", ")}.`),
  ...report.warnings.map(note),
);
for (const { title, rows, note: remark } of report.tables) {
  const columns = Object.keys(rows[0]).map((key) => key.replaceAll("_", " "));
  MAIN.append(el("h2", {}, title), table(columns, rows.map(Object.values)), note(remark));
}
MAIN.append(el("div", { class: "plots" }, report.plots.map(plot)));
for (const { title, images } of pictures) {
  const figures = Object.entries(images).map(([name, src]) => el("figure", {}, el("img", { src, alt: name }), el("figcaption", {}, name)));
  MAIN.append(el("h2", {}, title), el("div", { class: "gallery" }, figures));
}
