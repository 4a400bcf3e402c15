// What the user has set up comes back after a reload, or a step back or forward in the tab's history.

// `parts` are, by name, a `holder` whose `state` is to be kept, and a `stamp` of all that this state rests on.
// If the page has been written anew since, only the parts with the same stamp come back.
function remember(parts) {
  const key = `specvols ${location.pathname}`;
  const store = () => {
    const entries = Object.entries(parts).map(([name, { holder, stamp }]) => [name, { stamp, state: holder.state }]);
    withStorage((storage) => storage.setItem(key, JSON.stringify(Object.fromEntries(entries))));
  };
  addEventListener("pagehide", store);
  document.addEventListener("visibilitychange", store); // a phone may drop a hidden page without another word

  if (performance.getEntriesByType("navigation")[0]?.type === "navigate") return;
  const stored = withStorage((storage) => JSON.parse(storage.getItem(key)));
  for (const [name, { holder, stamp }] of Object.entries(parts)) {
    if (stored?.[name]?.stamp === stamp) holder.state = stored[name].state;
  }
}

// A browser may forbid storage, and the page then does without.
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch (error) {
    if (error instanceof DOMException) return null;
    throw error;
  }
}
