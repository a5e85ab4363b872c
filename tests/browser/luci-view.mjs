// Runs the LuCI view against the least of LuCI that it needs, and prints what it would show.
// Usage: node luci-view.mjs APP_FOLDER RESULT_OF_STATUS_JSON TYPED_PAIRS_JSON
import assert from "node:assert";
import { readFileSync } from "node:fs";

const [app, result, typed] = process.argv.slice(2);
const read = (path) => readFileSync(`${app}/${path}`, "utf8");
const menu = JSON.parse(read("usr/share/luci/menu.d/luci-app-hearth.json"))["admin/services/hearth"];
const acl = JSON.parse(read("usr/share/rpcd/acl.d/luci-app-hearth.json"))[menu.depends.acl[0]];
const source = read(`www/luci-static/resources/view/${menu.action.path}.js`);

String.prototype.format = function (...values) {
  return this.replace(/%s/g, () => values.shift());
};

function E(tag, attributes, children) {
  assert(Array.isArray(children), "LuCI would read a bare string as HTML");
  return children.join(" ");
}

const [options, sections, polls] = [{}, [], []];
class FormMap {
  section() {
    const option = (kind, key, ...texts) => (options[key] = { texts, value() {}, validate: () => true });
    sections.push({ option, render: () => Object.values(options).flatMap((each) => each.texts) });
    return sections.at(-1);
  }
  render() {
    return sections.map((section) => section.render()).join(" ");
  }
}

const modules = {
  dom: { content: (node, children) => E("", {}, children) },
  form: { Map: FormMap },
  fs: {
    exec(program, words) {
      assert.deepEqual(acl.read.file[[program, ...words].join(" ")], ["exec"]);
      return Promise.resolve(JSON.parse(result));
    },
  },
  poll: { add: (callback) => polls.push(callback) },
  uci: { load: async () => {}, get: (file, section, key) => ({ enabled: "1" })[key] },
  ui: { createHandlerFn: (self, handler) => polls.push(handler), showModal() {} },
  view: { extend: (view) => view },
};
const required = [...source.matchAll(/^'require (\w+)';$/gm)].map(([, name]) => [name, modules[name]]);
const L = { toArray: (value) => [value ?? []].flat() };
const scope = { ...Object.fromEntries(required), E, L, _: (text) => text, location: { hostname: "router" } };
const view = new Function(...Object.keys(scope), source)(...Object.values(scope));

const text = view.render(await view.load());
await Promise.all(polls.map((callback) => callback()));
const accepted = JSON.parse(typed).map(([key, value]) => options[key].validate("main", value) === true);
console.log(JSON.stringify({ text, accepted }));
