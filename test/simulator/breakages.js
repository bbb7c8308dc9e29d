// Rules to break on purpose, one at a time, to show that the simulator notices. Each is a change to one built file,
// made as the file is loaded.
export const BREAKAGES = {
  'order: time is ignored': [
    'log/format/entry.js',
    'writer.uint(entry.time, CLOCK_BYTES)',
    'writer.uint(0, CLOCK_BYTES)',
  ],
  'order: an entry may be dated before its parent': [
    'log/validation/validator.js',
    'entry.time < parent.time',
    'false',
  ],
  'order: depth is not checked': ['log/validation/validator.js', 'entry.depth !== deepest + 1', 'false'],
  'revocation: it keeps nothing': ['access/permissions.js', '!query.isKeptBy?.(change)', 'true'],
  'revocation: it misses what had not seen it': [
    'access/permissions.js',
    '!query.isKeptBy?.(change)',
    'hasSeen(query.accessClock, ordinalOf(change))',
  ],
  'revocation: a new grant revives old entries': [
    'access/permissions.js',
    'hasSeen(query.accessClock, ordinalOf(grant))',
    'true',
  ],
  'revocation: an admin can revoke an admin': [
    'access/permissions.js',
    "role !== 'admin' || this.isOwner(change.writer)",
    'true',
  ],
  'revocation: the key stays the same': [
    'stores/encryption/keyring.js',
    'findLast(([, wraps]) => isUsableKey(wraps, now))',
    'at(-1)',
  ],
  'revocation: its void keys are passed on': ['stores/encryption/keyring.js', 'wraps.some(travels)', 'true'],
  'revocation: needed void entries are turned away': ['log/admit.js', 'byMember || isNeeded(entry.hash)', 'byMember'],
  'signature: a wrong one passes': ['log/format/signatures.js', 'outcomes.includes(false)', 'false'],
  'signature: it vouches for other writers': [
    'log/format/signatures.js',
    '(signersAbove[index] & bit) !== 0n',
    'signersAbove[index] !== 0n',
  ],
  'merging: a late edit is applied last': ['database/merge/document-history.js', 'added[0].order > last', 'true'],
  'events: what a database held at its open is told as new': ['stores/replica.js', 'this.extension?.opened?.()', ''],
  'merging: marked work counts twice': ['database/merge/edit.js', 'this.#onceKeys.includes(edit.onceKey)', 'false'],
  'pages: a void edit stays in its history': [
    'database/merge/document-history.js',
    'for (const order of withdrawn)',
    'for (const order of [])',
  ],
  'pages: a tombstone is dropped above older runs': [
    'database/tree/run-writer.js',
    'row.isTombstone && areOldest',
    'row.isTombstone',
  ],
  'pages: an index forgets what it has missed': [
    'database/view/stored-index.js',
    'this.backlog.hasRecent(key)',
    'true',
  ],
  'pages: a root is trusted past the log': [
    'database/view/coverage.js',
    'const tips = [...this.tips]',
    'return true; const tips = []',
  ],
  'feed: what has become void is not taken back': [
    'stores/changes/feed.js',
    'without(progress.shown, wanted).reverse()',
    '[]',
  ],
  'feed: a resume within a write repeats its changes': [
    'stores/changes/feed.js',
    '? progress.openStep.done : 0',
    '? 0 : 0',
  ],
  // Only a world with disk damage can notice these.
  'recovery: what builds on a lost entry stays in use': [
    'log/recovery/scrub.js',
    'record.outside.some((position) => rangeAt(quarantined, position))',
    'false',
  ],
  'recovery: a lost head is forgotten': ['log/recovery/scrub.js', '...known.heads.keys(),', ''],
  'recovery: index rows are not rebuilt': ['log/recovery/scrub.js', 'await wrongRows(logStore, live)', '[]'],
  'recovery: stranded entries are not reattached': ['log/log.js', 'this.#missing.has(indexedPartOf(hash))', 'false'],
  'recovery: the damage ends while entries are missing': [
    'log/recovery/reattach.js',
    '.includes(undefined)',
    '.includes(null)',
  ],
}

let chosen

export function initialize(breakages) {
  chosen = breakages
}

export async function load(url, context, nextLoad) {
  const loaded = await nextLoad(url, context)
  for (const [file, before, after] of chosen) {
    if (!url.endsWith(`/dist/${file}`)) continue
    const parts = String(loaded.source).split(before)
    if (parts.length !== 2) throw new Error(`${file} must hold "${before}" exactly once`)
    loaded.source = parts.join(after)
  }
  return loaded
}
