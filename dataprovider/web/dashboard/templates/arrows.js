// Makes each calendar or chart one stop for Tab. The arrow keys move among its links.
const LINK = "[data-arrows] a";
const linksAround = (link) => [...link.closest("[data-arrows]").querySelectorAll("a")];

document.addEventListener("focusin", ({ target }) => {
  if (!target.matches(LINK)) return;
  for (const link of linksAround(target)) link.tabIndex = link === target ? 0 : -1;
});

document.addEventListener("keydown", (event) => {
  const steps = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -7, ArrowDown: 7, Home: -999, End: 999 };
  if (!event.target.matches(LINK) || event.altKey || !(event.key in steps)) return;
  const links = linksAround(event.target);
  const wanted = links.indexOf(event.target) + steps[event.key];
  links[Math.min(Math.max(wanted, 0), links.length - 1)].focus();
  event.preventDefault();
});
