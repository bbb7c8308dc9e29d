// Rules of docs/membership.md to break on purpose, in the form of ../breakages.js. Each replaces one expression with
// another, so that a process can load them all, and switch one on for a seed.
const [STANDING, TREE, ROSTER] = ['standing', 'tree', 'roster'].map((name) => `access/roster/${name}.js`)
const [RULES, KEYRINGS, WORKSPACE] = [
  'database/rules/rules.js',
  'accounts/logs/keyrings.js',
  'accounts/local/local-workspace.js',
]
const IS_INCOMPLETE = '!removals.some((removal) => this.isComplete(removal))'

export const ACCOUNT_BREAKAGES = {
  'rule 1: a device can remove any that is deeper': [
    TREE,
    'above === issuer',
    'above === issuer || issuer?.depth < target.depth',
  ],
  'rule 1: an admin can remove an admin': [TREE, 'managerOf(target.role)', "'admin'"],
  "rule 1: only the owner's removals end a member": [
    TREE,
    "issuer?.role ?? 'owner'",
    "(issuer?.role ?? 'owner') === 'owner' ? 'owner' : 'read'",
  ],
  'rule 2: a device outlasts its membership': [TREE, 'placed.member ?? placed', 'placed'],
  'rule 2: an invite outlasts its issuer': [TREE, 'parent?.dependencies ?? []', '[]'],
  'rule 3: a statement stands without being listed': [STANDING, 'isSpared(this.removalsOf(needed))', 'true'],
  'rule 3: a statement stands beneath a void one': [STANDING, 'this.stands(parent)', 'true'],
  'rule 4: a writer acts in its lowest role': [
    STANDING,
    'usable.map(rankOf).sort()',
    'usable.map(rankOf).sort().reverse()',
  ],
  'rule 4: a reader may write': [ROSTER, 'atLeast(held, role)', 'true'],
  'rule 5: a removal is never open': [STANDING, IS_INCOMPLETE, 'false'],
  'rule 5: anyone may complete a removal': [STANDING, 'mayCarryOut(completion, removal)', 'true'],
  'rule 5: anyone may write a cutoff': [ROSTER, 'mayCarryOut(writer, removal)', 'true'],
  'rule 6: a cutoff keeps everything': [STANDING, 'isKeptBy?.(cutoff)', 'true'],
  'rule 6: a completion voids nothing': [STANDING, IS_INCOMPLETE, 'true'],
  'rule 7: a cutoff for an unlisted removal counts': [STANDING, 'removals.length > 0', 'true'],
  'rule 8: everyone is the author': [RULES, 'accountIn(id) === account', 'true'],
  'rule 8: an operation needs no right': [RULES, '!(rights[action] & own)', 'false'],
  'rule 9: a drop needs no right': [RULES, '!(allowed & held)', 'false'],
  'rule 10: an id may name another author': [RULES, 'named !== account', 'false'],
  'rule 10: an id may change': [RULES, 'op[2][KEY] !== id', 'false'],
  'rule 11: a digest is not checked': [
    RULES,
    "id !== digestedId(collection, DIGESTED.exec(base)?.[1] ?? '', op[2], account)",
    'false',
  ],
  'rule 12: any primary key may be defined': [RULES, '(primaryKey ?? KEY) !== KEY', 'false'],
  'statement: a forged one passes': ['access/roster/statement-entry.js', 'outcomes.includes(false)', 'false'],
  'statement: it may lie beneath any certificate': [
    TREE,
    '!isIssuer || statement.context !== context || statement.under !== under',
    'false',
  ],
  "statement: it may exceed its issuer's role": [TREE, '!mayIssue(statement, parent)', 'false'],
  'statement: a device need not consent': [
    'access/roster/statement.js',
    '(await Promise.all(checks)).includes(false)',
    '!(await checks[0])',
  ],
  'keys: a removal leaves the key in use': [KEYRINGS, 'this.usableIds.includes(this.#ready.id)', 'true'],
  'keys: the removed are given new ones': [ROSTER, 'now.isLive(credential)', 'now.stands(credential)'],
  "keys: a limited store has everyone's": [KEYRINGS, 'accounts.length === 0', 'true'],
  'keys: those of a list go to all members': [ROSTER, 'limit?.includes(credential.account) ?? true', 'true'],
  'keys: anyone may wrap those of a list': [ROSTER, 'accounts.includes(writer.account)', 'true'],
  'keys: a writer does not build on the wrap': [KEYRINGS, 'await this.#hasBuiltOn(log, usable)', 'true'],
  'removal: it lists nothing': ['accounts/roster/issuing.js', 'roster.standing.filter(isListed)', '[]'],
  'removal: it is completed without cutoffs': ['accounts/local/removal-job.js', 'this.#host.storeManifests', '[]'],
  'invite: a second user stays': [WORKSPACE, 'extraUses(issuer)', '[]'],
}

/** Each takes effect while `globalThis.brokenRule` is its name. */
export const SWITCHED_BREAKAGES = Object.entries(ACCOUNT_BREAKAGES).map(([name, [file, before, after]]) => [
  file,
  before,
  `(globalThis.brokenRule === ${JSON.stringify(name)} ? ${after} : ${before})`,
])
