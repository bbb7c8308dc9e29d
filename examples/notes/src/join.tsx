import type { PlaitError } from 'plaitdb'
import { usePeer } from 'plaitdb/react'
import { useActionState } from 'react'
import { Notice } from './notice'
import { defaultName, join } from './workspace'

const PROBLEMS: Partial<Record<PlaitError['code'], string>> = {
  INVITER_OFFLINE: 'The other device did not answer. Open the app there, and try again.',
  INVALID_INVITE: 'This link is not whole. Copy it again, or make a new one.',
}

/** Where an invite link leads. */
export function Join({ invites, done }: { invites: string[]; done(): void }) {
  const peer = usePeer()
  const [problem, submit, isJoining] = useActionState(
    (_: unknown, form: FormData) =>
      join(peer, invites, String(form.get('name'))).then(
        () => void done(),
        ({ code, message }: PlaitError) => PROBLEMS[code] ?? message,
      ),
    undefined,
  )
  return (
    <Notice title="Pair this device">
      <p>
        It will show the shared notes and to-dos in place of its own. Keep the app open on the device that invited it.
      </p>
      <form action={submit}>
        <label>
          Name of this device
          <input name="name" defaultValue={defaultName()} required maxLength={40} />
        </label>
        {problem && <p role="alert">{problem}</p>}
        <div className="row">
          <button type="submit" className="primary" disabled={isJoining}>
            {isJoining ? 'Pairing…' : 'Pair'}
          </button>
          <button type="button" onClick={done} disabled={isJoining}>
            Cancel
          </button>
        </div>
      </form>
    </Notice>
  )
}
