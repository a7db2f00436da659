import type { VNode } from 'preact';
import { ADMIN_SCOPES } from '../../clients/client.js';
import type { Settings } from '../../settings.js';

const BUILT_IN: Record<string, string> = {
  openid: 'Know who you are',
  profile: 'See your name and user name',
  email: 'See your e-mail address',
  offline_access: 'Keep this access while you are away',
  [ADMIN_SCOPES.read]: 'See this server’s users, clients, keys and audit log',
  [ADMIN_SCOPES.write]: 'Change this server’s users, clients and keys',
  [ADMIN_SCOPES.readUsers]: 'See this server’s users',
};

export function ScopeList({ scopes, settings }: { scopes: readonly string[]; settings: Settings }): VNode {
  const descriptions = new Map(Object.entries({ ...BUILT_IN, ...settings.scopeDescriptions }));
  return (
    <ul>
      {scopes.map((scope) => (
        <li key={scope}>
          {descriptions.get(scope) ?? (
            <>
              Use the permission <code>{scope}</code>
            </>
          )}
        </li>
      ))}
    </ul>
  );
}
