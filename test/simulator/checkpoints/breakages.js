// Rules of checkpoints to break on purpose. See ../breakages.js. One takes two changes, since a new snapshot soon replaces the old.
const CHECKPOINTS = 'log/checkpoints/checkpoints.js'
const RESOLVE = 'log/checkpoints/resolve.js'
const PRUNER = 'log/checkpoints/pruner.js'
const DRAFT = 'stores/checkpoints/draft.js'

export const CHECKPOINT_BREAKAGES = {
  'standing: a void checkpoint stands': [RESOLVE, '!permissions.inForce(change)', 'false'],
  'standing: one stands without those that it relies on': [
    RESOLVE,
    '!includes(standing, checkpoint.reliesOn)',
    'false',
  ],
  'standing: a cancellation is ignored': [RESOLVE, '!isOverruled(ruling.change)', 'false'],
  'compacting: nothing becomes final': [CHECKPOINTS, '[...carriers, ...read]', 'carriers'],
  'compacting: void entries become final': ['stores/checkpoints/compact.js', 'note?.(position, !isVoid)', 'undefined'],
  'compacting: an increment counts as an overwrite': [
    'database/pruning/dead-ops.js',
    "name === 'set' || name === 'unset'",
    'true',
  ],
  'erasing: a late edit brings an id back': [CHECKPOINTS, "mayBeBarred ? 'carried' : 'none'", "'none'"],
  'erasing: an id is back once an earlier checkpoint falls': [CHECKPOINTS, '!one.stands && one !== erasure', 'false'],
  'erasing: other keys of a write go too': ['stores/checkpoints/reading/rewriters.js', 'left.length === 0', 'true'],
  'erasing: no follow-up is written': [
    'stores/checkpoints/follow-up.js',
    '!log.state.checkpoints?.erasures.length',
    'true',
  ],
  'erasing: carriers keep erased values': [DRAFT, 'await this.#pruneCarriers()', ''],
  'pruning: there is no grace period': [PRUNER, 'endOf(checkpoint) <= now && ', ''],
  'pruning: replaced records are not destroyed': [PRUNER, 'await storage.reclaim?.(isErasure, manifest.cid)', 'true'],
  'pruning: snapshots stay': [
    [PRUNER, 'await cache?.del(key)', ';'],
    ['stores/snapshots/snapshots.js', '!cache || !view.save', 'state.checkpoints || !cache || !view.save'],
  ],
  'pruning: pages stay': [PRUNER, 'await purgePages?.(isErasure)', ''],
  'pruning: it is noted before it is done': [
    PRUNER,
    'await this.#prune(due, epoch)',
    'await this.#prune(due, epoch).catch(ignore)',
  ],
  'sending: pruned payloads are sent': ['sync/channel/packing.js', 'state.checkpoints?.pruned ?? NONE', 'NONE'],
  'sending: a withheld payload is taken for pruned': [
    RESOLVE,
    'union(withStubsOf(state.missing, added), uncovered)',
    'uncovered',
  ],
  'sending: what a fallen checkpoint has pruned is not missed': [RESOLVE, 'if (entry.stub)', 'if (false)'],
  'sending: a store that misses a payload counts as synced': [
    'stores/checkpoints/missing.js',
    'if (!isLacking)',
    'if (true)',
  ],
  'feed: an erasure is not told': ['stores/changes/feed.js', 'state.restate?.(erased, progress.shown)', '[]'],
}
