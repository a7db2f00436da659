/**
 * Wildcard matching over any items, in time proportional to the product of the two lengths at worst. A regular
 * expression could be made to backtrack for far longer by a crafted path.
 */
function wildcardMatch<Item>(
  pattern: readonly Item[],
  items: readonly Item[],
  star: Item,
  fits: (wanted: Item, item: Item) => boolean,
): boolean {
  let at = 0;
  let resume: { at: number; index: number } | undefined;
  for (let index = 0; index < items.length; ) {
    const wanted = pattern[at];
    if (wanted === star) resume = { at: ++at, index };
    else if (wanted !== undefined && fits(wanted, items[index] as Item)) [at, index] = [at + 1, index + 1];
    else if (resume) [at, index] = [resume.at, ++resume.index];
    else return false;
  }
  return pattern.slice(at).every((wanted) => wanted === star);
}

function segmentFits(wanted: string, segment: string): boolean {
  return (
    wanted === segment ||
    (/[*?]/.test(wanted) && wildcardMatch([...wanted], [...segment], '*', (one, other) => one === '?' || one === other))
  );
}

/** Ant patterns: `?` is a character, `*` part of a segment, and `**` any number of segments. */
export function antMatches(pattern: readonly string[], segments: readonly string[]): boolean {
  return wildcardMatch(pattern, segments, '**', segmentFits);
}

/** True only if every path that `inner` matches is matched by `outer` too. It may miss exotic cases. */
export function antCovers(outer: readonly string[], inner: readonly string[]): boolean {
  const covers = (wanted: string, segment: string): boolean =>
    segment !== '**' &&
    wildcardMatch([...wanted], [...segment], '*', (one, other) => one === other || (one === '?' && other !== '*'));
  return wildcardMatch(outer, inner, '**', covers);
}
