/** A rank in a store. Each can do what those after it can. */
export type Role = 'owner' | 'admin' | 'write' | 'read'

/** Owners are fixed when a store is made. The other roles come and go. */
export type GrantableRole = Exclude<Role, 'owner'>

/** @internal */
export const ROLES: readonly Role[] = ['owner', 'admin', 'write', 'read']

/** @internal */
export function isGrantable(role: unknown): role is GrantableRole {
  return role !== 'owner' && ROLES.includes(role as Role)
}

/** @internal */
export function atLeast(role: Role, other: Role): boolean {
  return ROLES.indexOf(role) <= ROLES.indexOf(other)
}

/** @internal The lowest rank that grants and revokes a role. */
export function managerOf(role: GrantableRole): Role {
  return role === 'admin' ? 'owner' : 'admin'
}
