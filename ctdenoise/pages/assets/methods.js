const { report, about } = DATA;
const distinct = (values) => [...new Set(values)];
const metrics = distinct(report.groups.map((row) => row.metric));
const main = DATA.main.filter((key) => metrics.includes(key));
const methods = distinct(report.results.map((row) => row.method));
const heading = (key) => key + (about[key]?.unit ? ` (${about[key].unit})` : "");
const groupOf = (row) => report.by.map((column) => row.by[column]);
const interval = ([low, high]) => (low === null ? "–" : `${shown(low)} to ${shown(high)}`);
const numberIn = (text) => Number(text.replace(",", "."));
// A code such as 007 is a name, not an amount.
const isAmount = (text) => /^-?(0|[1-9]\d*)?([.,]\d+)?$/.test(text);
const across = report.by.find((column) => {
  const values = distinct(report.groups.map((row) => row.by[column]));
  return values.length > 1 && values.every(isAmount);
});

function gathered(rows, keyOf) {
  const lists = new Map();
  for (const row of rows) {
    const key = JSON.stringify(keyOf(row));
    lists.get(key)?.push(row) ?? lists.set(key, [row]);
  }
  return [...lists.values()];
}

// A column goes to the second digit of its smallest SD, since further ones are chance.
function meanAndSd(row) {
  if (!row?.sd) return shown(row?.mean);
  const least = Math.min(...report.groups.filter((each) => each.metric === row.metric && each.sd).map((each) => each.sd));
  const decimals = clamp(1 - Math.floor(Math.log10(least)), 0, 4);
  return `${row.mean.toFixed(decimals)} ± ${row.sd.toFixed(decimals)}`;
}

function summary() {
  const columns = [...report.by, "method", "patients", ...main.map(heading)];
  const rows = gathered(report.groups.filter((row) => main.includes(row.metric)), (row) => [groupOf(row), row.method]).map((own) => {
    const n = Math.max(...own.map((row) => row.n));
    const cell = (row) => meanAndSd(row) + (row && row.n < n ? ` (n = ${row.n})` : "");
    return [...groupOf(own[0]), own[0].method, String(n), ...main.map((key) => cell(own.find((row) => row.metric === key)))];
  });
  const symbols = { "\\": "\\textbackslash{}", "~": "\\textasciitilde{}", "^": "\\textasciicircum{}", "±": "$\\pm$", "–": "--" };
  const latex = (cells) => `${cells.map((text) => text.replace(/[\\~^±–&%$#_{}]/g, (sign) => symbols[sign] ?? `\\${sign}`)).join(" & ")} \\\\`;
  const markdown = (cells) => `| ${cells.map((text) => text.replace(/[\\|<*]/g, "\\$&")).join(" | ")} |`;
  const save = (kind, suffix, lines) =>
    el("button", { onclick: () => download(`table.${suffix}`, new Blob([`${lines.join("\n")}\n`])) }, `Save the table as ${kind}`);
  return [
    el("h2", {}, "Mean ± SD over the patients"),
    table(columns, rows),
    el("div", { class: "bar" },
      save("LaTeX", "tex", [`\\begin{tabular}{${"l".repeat(columns.length)}}`, latex(columns), "\\hline", ...rows.map(latex), "\\end{tabular}"]),
      save("Markdown", "md", [columns, columns.map(() => "---"), ...rows].map(markdown))),
  ];
}

// One for each group of the other columns of --by.
function plots(rows, key) {
  const others = report.by.filter((column) => column !== across);
  return gathered(rows, (row) => others.map((column) => row.by[column])).map((own) => plot({
    title: [`${key} against ${across}`, ...others.map((column) => `${column} ${own[0].by[column]}`)].join(", "),
    name: "the plot",
    x_label: across,
    y_label: `${heading(key)}, mean and 95% interval`,
    series: methods.map((name) => {
      const points = own.filter((row) => row.method === name).sort((a, b) => numberIn(a.by[across]) - numberIn(b.by[across]));
      return { name, x: points.map((row) => numberIn(row.by[across])), y: points.map((row) => row.mean), intervals: points.map((row) => row.ci95) };
    }),
  }));
}

const chosen = el("select", { id: "metric", oninput: showMetric }, metrics.map((key) => el("option", { value: key }, key)));
const details = el("div", { id: "details" });

function showMetric() {
  const key = chosen.value, [groups, tests] = [report.groups, report.comparisons].map((rows) => rows.filter((row) => row.metric === key));
  details.replaceChildren(
    note(about[key]?.meaning ?? ""),
    across ? el("div", { class: "plots" }, plots(groups, key)) : note("For a plot, give --by a column of numbers, such as the dose."),
    el("h2", {}, `Means of ${heading(key)}`),
    table([...report.by, "method", "patients", "mean", "SD", "95% interval"],
      groups.map((row) => [...groupOf(row), row.method, row.n, row.mean, row.sd, interval(row.ci95)])),
    el("h2", {}, "Paired t-tests over the patients"),
    table([...report.by, "first", "second", "pairs", "first − second", "95% interval", "p", "p (Holm)"],
      tests.map((row) => [...groupOf(row), ...row.methods, row.n, row.difference, interval(row.ci95), row.p, row.p_holm])),
    note("Holm's correction is for the pairs of methods in one group and metric. The intervals of the means include how much the patients differ, so they may overlap where the paired test is clear."),
    el("details", {}, el("summary", {}, `Each result (${report.results.length})`),
      table(["patient", "method", ...report.own_columns, ...main.map(heading), "image"],
        report.results.map((row) => [row.patient, row.method, ...report.own_columns.map((column) => row[column]), ...main.map((each) => row.metrics[each]), row.path]))),
  );
}

MAIN.append(
  note(`${report.results.length} results of ${distinct(report.results.map((row) => row.patient)).length} patients, from ${report.manifest}${report.parameters.body ? ", measured inside the body" : ""}; ctdenoise ${report.version}.`),
  ...report.warnings.map((text) => el("p", { class: "note remark" }, text)),
  ...summary(),
  el("div", { class: "bar", style: "margin-top: 28px" }, el("label", {}, "Metric", chosen)),
  details,
);
showMetric();
