// Ids, titles and tags reach the page only as text nodes, and never as markup.
const ROWS = 10, MOST_HELD = 200, URL_BYTES = 30000;
const byId = (id) => document.getElementById(id);
let key = "", info = null, shown = { place: null, rows: new Set() }, latestDraw = 0;

function element(name, properties, ...children) {
  const made = Object.assign(document.createElement(name), properties);
  made.append(...children.filter((child) => child));
  return made;
}

async function call(route, body) {
  const response = await fetch(`v1/${route}`, {
    method: body ? "POST" : "GET",
    headers: { "Content-Type": "application/json", ...(key && { Authorization: `Bearer ${key}` }) },
    body: body && JSON.stringify(body),
  });
  byId("login").hidden = response.status !== 401;
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

// What is shown is in the address, so that it can be linked to, and Back works.
const place = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const address = (fields) => `#${new URLSearchParams(Object.entries(fields).filter(([, value]) => value))}`;

function listsFor({ user, item, tag }) {
  const filter = { top_k: ROWS, ...(tag && { tags: [tag] }) };
  const lists = user ? [
    ["Their items", "items", { user }],
    ["Recommended", "recommend", { user, explain: true, ...filter }],
    ["Neighbours", "neighbors", { user, top_k: ROWS }],
  ] : item ? [
    ["People also liked", "similar-items", { item, ...filter }],
    ["Some who hold it", "neighbors", { items: [item], top_k: ROWS }],
  ] : [["Most popular", "popular", filter]];
  return lists.filter(([, route]) => info.keep_items || route === "neighbors");
}

async function fetchList([title, route, options], fresh) {
  try {
    return { title, route, ...(await call(route, { ...options, fresh })) };
  } catch (error) {
    return { title, route, rows: [], error: error.message };
  }
}

async function describe(items) {
  const queries = [""];
  for (const item of new Set(items)) {
    if (queries.at(-1).length > URL_BYTES) queries.push("");
    queries.push(`${queries.pop()}&item=${encodeURIComponent(item)}`);
  }
  const answers = await Promise.all(queries.map((query) => call(`descriptions?${query}`)));
  return new Map(answers.flatMap(({ rows }) => rows.map((row) => [row.item, row])));
}

function drawRow(row, route, described, isNew) {
  const { user, tag } = place(), about = described.get(row.item);
  const nameOf = (item) => element("bdi", {}, described.get(item)?.title ?? item);
  const link = row.user_b
    ? element("a", { href: address({ user: row.user_b, tag }) }, element("bdi", {}, row.user_b))
    : element("a", { href: address({ item: row.item, tag }), title: row.item }, nameOf(row.item));
  const reasons = (row.because ?? []).flatMap((item, at) => [at ? "; " : "because of ", nameOf(item)]);
  const notes = [about?.hidden && "hidden", row.source === "popular" && "popular", ...(about?.tags ?? [])];
  const op = route === "items" ? "remove" : "add", score = row.score ?? row.similarity;
  const button = info.allow_writes && user && row.item && element("button", {
    ariaLabel: `${op} ${about?.title ?? row.item}`,
    title: op,
    onclick: () => write(row.item, op),
  }, op === "add" ? "+" : "−");
  return element("li", { className: isNew ? "new" : "" },
    element("div", {}, link, element("small", {}, notes.filter(Boolean).join(" · ")), element("small", {}, ...reasons)),
    score && element("span", { className: "score" }, score.toFixed(2)),
    button);
}

function drawList({ title, route, rows, error }, described, seen) {
  const items = rows.slice(0, MOST_HELD).map((row) => {
    const name = `${route} ${row.item ?? row.user_b}`;
    seen.add(name);
    return drawRow(row, route, described, shown.place === location.hash && !shown.rows.has(name));
  });
  const remark = error ?? (rows.length > MOST_HELD ? `And ${rows.length - MOST_HELD} more.` : !rows.length && "None.");
  return element("section", { id: route },
    element("h3", {}, title), element("ol", {}, ...items), remark && element("p", {}, remark));
}

async function draw(fresh = false) {
  const turn = ++latestDraw, { user, item, tag } = place();
  info = await call("info");
  const lists = await Promise.all(listsFor(place()).map((list) => fetchList(list, fresh)));
  const first = lists.find(({ route }) => route === "popular")?.rows.map((row) => row.item);
  if (first?.length) lists.push(await fetchList(["Users to start from", "neighbors", { items: first }], false));
  const rows = lists.flatMap((list) => list.rows.slice(0, MOST_HELD));
  const described = await describe([item, ...rows.flatMap((row) => [row.item, ...(row.because ?? [])])].filter(Boolean));
  if (turn !== latestDraw) return;

  const { elements } = byId("search"), seen = new Set();
  [elements.kind.value, elements.wanted.value, elements.tag.value] = [item ? "item" : "user", user ?? item ?? "", tag ?? ""];
  const lag = Math.max(0, ...lists.map((list) => list.lag_seconds ?? 0));
  byId("facts").textContent = `${info.users.toLocaleString("en")} users${lag > 2 ? `, ${Math.round(lag)} s behind` : ""}`;
  const isUnknown = lists.some((list) => list.unknown_users?.length || list.unknown_items?.length);
  byId("subject").replaceChildren(
    user ? "User " : item ? "Item " : "Pick a user or an item",
    element("bdi", {}, user ?? described.get(item)?.title ?? item),
    isUnknown ? (user ? ", who holds nothing" : ", which nobody holds") : "");
  byId("add").hidden = !(info.allow_writes && user);
  const tags = new Set([...described.values()].flatMap((row) => row.tags));
  byId("tags").replaceChildren(...[...tags].sort().map((value) => element("option", { value })));
  byId("lists").replaceChildren(...lists.map((list) => drawList(list, described, seen)));
  shown = { place: location.hash, rows: seen };
}

async function attempt(work) {
  try {
    await work();
    byId("problem").textContent = "";
  } catch (error) {
    byId("problem").textContent = error.message;
  }
}

const write = (item, op) => attempt(async () => {
  await call("events", [{ user: place().user, item, op }]);
  await draw(true);
});

function onSubmit(id, handle) {
  byId(id).onsubmit = (event) => {
    event.preventDefault();
    handle(Object.fromEntries(new FormData(event.target)), event.target);
  };
}

onSubmit("login", (given) => {
  key = given.key.trim();
  attempt(draw);
});
onSubmit("search", ({ kind, wanted, tag }) => {
  const before = location.hash;
  location.hash = address({ [kind]: wanted, tag });
  if (location.hash === before) attempt(draw);
});
onSubmit("add", ({ added }, form) => {
  form.reset();
  write(added, "add");
});
addEventListener("hashchange", () => attempt(draw));
attempt(draw);
