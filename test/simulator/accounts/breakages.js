// Rules of docs/membership.md to break on purpose, in the form of ../breakages.js.
const [STANDING, TREE, ROSTER] = ['standing', 'tree', 'roster'].map((name) => `access/roster/${name}.js`)
const RULES = 'database/rules/rules.js'

export const ACCOUNT_BREAKAGES = {
  'rule 1: a device can remove one that it did not add': [TREE, 'return above === issuer', 'return true'],
  'rule 1: an admin can remove an admin': [TREE, 'managerOf(target.role)', "'admin'"],
  'rule 2: a device outlasts its membership': [TREE, 'placed.member ?? placed, ', ''],
  'rule 2: an invite outlasts its issuer': [TREE, ', ...inherited', ''],
  'rule 3: a statement stands without being listed': [
    STANDING,
    'statement.listed.has(id));\n        return',
    'true);\n        return',
  ],
  'rule 3: a statement stands beneath a void one': [STANDING, '(this.stands(parent) && ', '('],
  'rule 4: a writer acts in its lowest role': [
    STANDING,
    'usable.map(rankOf).sort()',
    'usable.map(rankOf).sort().reverse()',
  ],
  'rule 4: a reader may write': [ROSTER, 'isListed && atLeast(held, role)', 'isListed'],
  'rule 5: a removal is never open': [STANDING, '!removals.some((removal) => this.isComplete(removal))', 'false'],
  'rule 5: anyone may complete a removal': [STANDING, 'mayCarryOut(completion, removal) && ', ''],
  'rule 5: anyone may write a cutoff': [ROSTER, ' && mayCarryOut(writer, removal)', ''],
  'rule 6: a cutoff keeps everything': [STANDING, 'cutoffs.some((cutoff) => isKeptBy?.(cutoff))', 'true'],
  'rule 6: a completion voids nothing': [STANDING, '!removals.some((removal) => this.isComplete(removal))', 'true'],
  'rule 7: a cutoff for an unlisted removal counts': [STANDING, 'removals.length > 0 && !removals', '!removals'],
  'rule 8: everyone is the author': [RULES, 'accountIn(id) === account ? held | AUTHOR : held', 'held | AUTHOR'],
  'rule 9: a drop needs no right': [RULES, '!(allowed & held)', 'false'],
  'rule 10: an id may name another author': [RULES, 'named !== account', 'false'],
  'rule 10: an id may change': [RULES, 'if (changesKey(op, id))', 'if (false)'],
  'rule 11: a digest is not checked': [RULES, 'if (this.#needsDigest(collection, actor) &&', 'if (false &&'],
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
    'signers.map((key, slot)',
    'signers.slice(0, 1).map((key, slot)',
  ],
  'keys: a removal leaves the key in use': [
    'accounts/logs/keyrings.js',
    'this.#ready && this.usableIds.includes(this.#ready.id)',
    'this.#ready',
  ],
  'keys: the removed are given new ones': [
    ROSTER,
    'const held = this.live.filter(',
    'const held = this.standing.filter(isCredential).filter(',
  ],
  "keys: a limited store has everyone's": ['accounts/logs/keyrings.js', 'if (accounts.length === 0)', 'if (true)'],
  'keys: anyone may wrap those of a list': [ROSTER, ' && accounts.includes(writer.account)', ''],
  'keys: a writer does not build on the wrap': [
    'accounts/logs/keyrings.js',
    '(await this.#hasBuiltOn(log, usable))',
    'true',
  ],
  'keys: a void wrap stays with those who have it': [
    'accounts/local/local-workspace.js',
    'await buildOnVoidWraps(this.replica)',
    '',
  ],
  'removal: it lists nothing': ['accounts/roster/issuing.js', 'roster.standing.filter(isListed)', '[]'],
  'removal: it is completed without cutoffs': [
    'accounts/local/removal-job.js',
    'hasWriters ? this.#host.storeManifests : []',
    '[]',
  ],
  'invite: a second user stays': ['accounts/local/local-workspace.js', 'of extraUses(issuer)', 'of []'],
}
