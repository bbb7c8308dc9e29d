// The rules of `Permissions`, one to a row: which entries a peer refuses, and which writes count in the end.
import { expect, test } from 'vitest'
import { receive } from '../support/network/forged-history.js'

const grant = { by: 'admin', grant: ['write', 'guest'] }
const write = { by: 'guest', after: ['grant'] }

const CASES = {
  'those whom the manifest lists may write, and nobody else': {
    history: { owner: { by: 'owner' }, admin: { by: 'admin' }, writer: { by: 'writer' }, guest: { by: 'guest' } },
    refused: ['guest'],
    counts: ['admin', 'owner', 'writer'],
  },
  'a grant allows only the writes that have it in their past': {
    history: { grant, write, beside: { by: 'guest' } },
    refused: ['beside'],
    counts: ['write'],
  },
  'a writer may not grant': {
    history: { grant: { ...grant, by: 'writer' } },
    refused: ['grant'],
    counts: [],
  },
  'only an owner grants admin, revokes admin, and undoes': {
    history: {
      grant,
      promotion: { by: 'admin', grant: ['admin', 'guest'] },
      demotion: { by: 'admin', revoke: ['admin', 'otherAdmin'] },
      undo: { by: 'admin', undo: 'grant', after: ['grant'] },
    },
    refused: ['promotion', 'demotion', 'undo'],
    counts: [],
  },
  'a write that has seen the revocation of its writer is refused': {
    history: {
      revocation: { by: 'admin', revoke: ['write', 'writer'] },
      late: { by: 'writer', after: ['revocation'] },
    },
    refused: ['late'],
    counts: [],
  },
  'a revocation ends the higher roles too': {
    history: { before: { by: 'admin' }, revocation: { by: 'owner', revoke: ['write', 'admin'] } },
    refused: [],
    counts: [],
  },
  "an admin's revocation does not end the role of another admin": {
    history: { before: { by: 'admin' }, revocation: { by: 'otherAdmin', revoke: ['write', 'admin'] } },
    refused: [],
    counts: ['before'],
  },
  'a revocation beats a grant that has not seen it': {
    history: { grant, write, revocation: { by: 'otherAdmin', revoke: ['write', 'guest'] } },
    refused: [],
    counts: [],
  },
  'a grant after a revocation allows new writes, and does not bring back void ones': {
    history: {
      old: { by: 'writer' },
      revocation: { by: 'admin', revoke: ['write', 'writer'] },
      again: { by: 'admin', grant: ['write', 'writer'], after: ['revocation'] },
      fresh: { by: 'writer', after: ['again'] },
    },
    refused: [],
    counts: ['fresh'],
  },
  "an admin's grant outlasts a revocation of that admin which keeps it": {
    history: { grant, write, revocation: { by: 'owner', revoke: ['admin', 'admin'], after: ['grant'] } },
    refused: [],
    counts: ['write'],
  },
  "an admin's grant falls with that admin if it is not kept, and so do the writes under it": {
    history: { grant, write, revocation: { by: 'owner', revoke: ['admin', 'admin'] } },
    refused: [],
    counts: [],
  },
  "an admin's revocation falls with that admin too, and the writes that it made void count again": {
    history: {
      honest: { by: 'writer' },
      attack: { by: 'admin', revoke: ['write', 'writer'] },
      revocation: { by: 'owner', revoke: ['admin', 'admin'] },
    },
    refused: [],
    counts: ['honest'],
  },
  'an undo of a grant voids all that the grant allowed, even what the undo has seen': {
    history: { grant, write, undo: { by: 'owner', undo: 'grant', after: ['write'] } },
    refused: [],
    counts: [],
  },
}

test.for(Object.keys(CASES))('%s', async (title) => {
  const { history, refused, counts } = CASES[title]
  const outcome = await receive(history)
  expect(outcome.refused).toEqual(Object.fromEntries(refused.map((name) => [name, 'ACCESS_DENIED'])))
  expect(Object.keys(outcome.store.all).sort()).toEqual(counts)
})
