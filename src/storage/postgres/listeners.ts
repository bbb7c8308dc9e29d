// The statements on `plaitdb_listeners`. In each, $1 is the channel of the connection that runs it.
import { POSTGRES } from '../limits.js'
import { named } from './statements.js'

const SIZE = POSTGRES.noticeCharacters

/** The channel is passed as a setting, since a role that monitors the server can read the text of statements. */
export const LISTEN = "DO $$ BEGIN EXECUTE format('LISTEN %I', current_setting('plaitdb.channel')); END $$"

export const LISTENERS = named({
  // The lock ends with the session, and so shows others whether the channel's rows are still of use. The table
  // is often empty when a statement is planned, which must not lead to scans of it once it is large.
  claim: `
    SELECT set_config('plaitdb.channel', $1, false), set_config('synchronous_commit', 'off', false),
      set_config('enable_seqscan', 'off', false), set_config('jit', 'off', false), pg_advisory_lock_shared(hashtext('plaitdb'), hashtext($1))`,
  // The row without a log stands for the connection itself.
  arrive: "INSERT INTO plaitdb_listeners VALUES ('', $1) RETURNING tableoid",
  // A restore makes the table anew, under another oid, with the rows of an earlier time.
  present: `
    SELECT FROM plaitdb_listeners
    WHERE log = '' AND channel = $1 AND tableoid = $2 AND current_setting('transaction_read_only') = 'off'`,
  add: 'INSERT INTO plaitdb_listeners SELECT unnest($2::text[]), $1 ON CONFLICT DO NOTHING',
  remove: 'DELETE FROM plaitdb_listeners WHERE log = ANY ($2::text[]) AND channel = $1',
  sweep: `
    DELETE FROM plaitdb_listeners WHERE channel <> $1 AND hashtext(channel) NOT IN (
      SELECT objid::int FROM pg_locks WHERE locktype = 'advisory' AND classid = hashtext('plaitdb')::oid
    ) AND (SELECT pg_try_advisory_xact_lock(hashtext('plaitdb sweep'), 'plaitdb_listeners'::regclass::int))`,
  // Each other relay gets a JSON array of the items of its logs. A payload is limited, so that is cut into pieces, which
  // start with the number of pieces that follow. The pieces of one statement arrive together.
  notify: `
    SELECT count(pg_notify(channel, (last - at) || ' ' || substr(batch, at * ${SIZE} + 1, ${SIZE})))
    FROM (
      SELECT channel, '[' || string_agg(item, ',' ORDER BY place) || ']' AS batch
      FROM unnest($2::text[], $3::text[]) WITH ORDINALITY told (log, item, place),
        unnest(ARRAY(SELECT channel FROM plaitdb_listeners WHERE log = told.log AND channel <> $1)) channel
      GROUP BY channel
    ) batches, div(length(batch) - 1, ${SIZE}) last, generate_series(0, last::int) at`,
})
