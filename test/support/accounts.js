import { Account, Workspace } from '../../src/accounts/index.ts'
import { record, startPeer, startRelay } from './world.js'

/** A person's first device. `errors` has what its peer reports. */
export async function startPerson(name, options = {}) {
  const peer = await startPeer(options)
  const errors = record(peer.events, 'error')
  const { account, phrase } = await Account.create(peer, { name })
  return { peer, account, phrase, errors, id: account.id }
}

/** A further device of a person, with the person's first workspace open if there is one. */
export async function addDevice(person, options = {}) {
  const peer = await startPeer(options)
  const errors = record(peer.events, 'error')
  const account = await Account.join(peer, await person.account.inviteDevice())
  const [first] = await account.workspaces()
  return { peer, account, errors, id: account.id, team: first && (await Workspace.open(account, first.address)) }
}

export async function addMember(inviter, name, role = 'write', options = {}) {
  const person = await startPerson(name, options)
  person.team = await Workspace.join(person.account, await inviter.team.invite({ role }))
  return person
}

/** A relay, and a workspace of Ann's with a member for each name in `roles`. Each is connected to the relay. */
export async function startTeam(roles = {}, options = {}) {
  const relay = options.relay ?? (await startRelay())
  const peers = [relay.url]
  const ann = await startPerson('Ann', { peers })
  ann.team = await Workspace.create(ann.account, 'Acme', options.workspace)
  const people = { ann }
  for (const [name, role] of Object.entries(roles)) people[name] = await addMember(ann, name, role, { peers })
  await settle(...Object.values(people))
  const offline = ({ peer }) => peer.hangUp(relay.url)
  const online = ({ peer }) => peer.connect(relay.url)
  return { relay, peers, offline, online, ...people }
}

/** Brings the workspaces and open stores of these devices level. What one takes in can make it write, so it goes round twice. */
export async function settle(...people) {
  for (const { team } of [...people, ...people]) await team.synced()
}

export const namesOf = async (team) => (await team.members()).map(({ name, role }) => `${name} ${role}`)
