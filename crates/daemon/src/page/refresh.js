// Keeps the page current without losing the scroll position or a selection.
async function refresh() {
  if (!document.hidden && getSelection().isCollapsed) {
    try {
      // `location.href` may hold credentials, which fetch refuses.
      const reply = await fetch(location.origin + location.pathname);
      const [content] = (await reply.text()).match(/<main>.*?<\/main>/s);
      const page = new DOMParser().parseFromString(content, "text/html");
      document.querySelector("main").replaceChildren(...page.querySelector("main").children);
      document.getElementById("offline").hidden = true;
    } catch {
      document.getElementById("offline").hidden = false;
    }
  }
  setTimeout(refresh, 3000);
}
setTimeout(refresh, 3000);
